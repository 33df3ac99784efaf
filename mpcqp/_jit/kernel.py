"""Decorators for code that runs only inside compiled functions.

A call between two `njit` functions optimises the callee and generates its machine code again
in every caller, all the way up. Kernels are only lowered; the entry point that links them
optimises each one once, which is what keeps the first compilation short.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])
Emitter = Callable[[Any, ir.IRBuilder, list[ir.Value]], Any]
Definition = tuple[types.Type, Emitter] | None
"""A primitive's result type and code generator for some argument types; None if they do not fit."""

F64, I64, I32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
ADDRESS = ir.IntType(8).as_pointer()
TASK = ir.FunctionType(I32, [ADDRESS, ADDRESS, ADDRESS, I64])  # numba's two results, then a record and an index
_HAS_PASS_BUILDER = llvm.llvm_version_info >= (20,)
_UNUSED_PASSES = (
    "WithLifting",
    "InlineClosureLikes",
    "RewriteSemanticConstants",
    "RewriteDynamicRaises",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "InlineOverloads",
    "NopythonRewrites",
    "NoPythonSupportedFeatureValidation",
    "IRLegalization",  # it adds what releases references, and kernels hold none
    "AnnotateTypes",
    "DeadBranchPrune",
    "GenericRewrites",
)


def register(key: Any, define: Callable[..., Definition], *patterns: tuple[Any, ...]) -> None:
    """Teach numba the function or operator `key`, for arguments that match a pattern."""

    class Template(AbstractTemplate):
        def generic(self, args: tuple[types.Type, ...], kws: dict[str, Any]) -> Any:
            plain = [types.unliteral(arg) for arg in args]
            definition = None if kws else define(*plain)
            return definition and signature(definition[0], *plain)

    def lower(context: Any, builder: ir.IRBuilder, sig: Any, args: list[ir.Value]) -> Any:
        definition = define(*sig.args)
        assert definition is not None
        result = definition[1](context, builder, list(args))
        return context.get_dummy_value() if result is None else result

    Template.key = key
    infer_global(key, types.Function(Template))
    for pattern in patterns or [(types.VarArg(types.Any),)]:
        lower_builtin(key, *pattern)(lower)


def primitive(define: Callable[..., Definition]) -> Callable[..., Any]:
    """A function written in LLVM IR. `define` receives the types of the arguments."""

    @wraps(define)
    def stub(*args: Any) -> Any:
        raise TypeError(f"{stub.__name__} can only be called from compiled code")

    register(stub, define)
    stub.define = define  # type: ignore[attr-defined]
    return stub


def call_llvm(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    """Call the LLVM intrinsic or C function `name`."""
    function = builder.module.globals.get(name)
    if function is None:
        function = ir.Function(builder.module, ir.FunctionType(result, [arg.type for arg in args]), name)
    return builder.call(function, args)


def tag(builder: ir.IRBuilder, access: ir.Instruction, memory: str) -> ir.Instruction:
    """Promise that a load or store never overlaps one with another tag, so that loops need not reload."""
    node, known = builder.module.add_metadata, vars(builder.module).setdefault("tags", {})
    if memory not in known:  # llvmlite would find the same node, but slowly
        kind = node([memory, node(["mpcqp"]), I64(0)])
        known[memory] = node([kind, kind, I64(0)])
    access.set_metadata("tbaa", known[memory])
    return access


class UnoptimisedLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass


class _Unoptimised(UnoptimisedLibrary):
    """A library that is only ever linked into another."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(_Unoptimised):
    """One kernel. Its callees are only noted here, and linked once, by the entry point."""

    def __init__(self, codegen: Any, name: str, inlining: str) -> None:
        super().__init__(codegen, name)
        self.inlining = inlining
        self.callees: list[Any] = []

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add(self.inlining)
                if not _HAS_PASS_BUILDER:
                    function.attributes.add("optsize")  # the only way there to keep loops as they are
        super().add_ir_module(module)

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)


@cache
def _bundle(codegen: Any, library: _KernelLibrary) -> _Unoptimised:
    """A kernel with all that it calls."""
    callees_first: dict[Any, None] = {}

    def visit(caller: Any) -> None:
        if caller not in callees_first:
            for callee in getattr(caller, "callees", ()):
                visit(callee)
            callees_first[caller] = None

    visit(library)
    # The linker drops what nothing calls yet, so callers go first, into a module of their own.
    bundle = _Unoptimised(codegen, library.name)
    bundle.add_llvm_module(library._final_module.clone())
    for member in reversed(list(callees_first)[:-1]):
        bundle.add_linking_library(member)
    return bundle


def _link(context: Any, library: _KernelLibrary) -> None:
    is_entry_point = not isinstance(context.active_code_library, _KernelLibrary)
    context.add_linking_libs([_bundle(context.codegen(), library) if is_entry_point else library])


class _Pipeline(compiler.CompilerBase):
    """numba's own, without the passes for Python that kernels do not use. They would only add time."""

    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [entry for entry in manager.passes if entry[0].__name__ not in _UNUSED_PASSES]
        manager.finalize()
        return [manager]


class _EntryLibrary(JITCodeLibrary):
    """Optimised once, where numba would do so twice. Loops stay as they are, being short and vectorised already."""

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class EntryPipeline(compiler.Compiler):
    """For an entry point that only calls kernels."""

    def define_pipelines(self) -> Any:
        if _HAS_PASS_BUILDER:
            self.state.library = _EntryLibrary(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
        return super().define_pipelines()


def _kernel(inlining: str, function: Function) -> Function:
    @cache
    def specialise(*args: types.Type) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model = "numpy"
        context = cpu_target.target_context
        library = _KernelLibrary(context.codegen(), function.__name__, inlining)
        pipeline = _Pipeline(cpu_target.typing_context, context, library, args, None, flags, {})
        return pipeline.compile_extra(function)

    @wraps(function)
    def define(*args: types.Type) -> Definition:
        compiled = specialise(*args)

        def emit(context: Any, builder: ir.IRBuilder, values: list[ir.Value]) -> Any:
            _link(context, compiled.library)
            return context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, values)[1]

        return compiled.signature.return_type, emit

    stub: Any = primitive(define)
    stub.specialise = specialise
    return cast(Function, stub)


def kernel(function: Function) -> Function:
    """Compile `function` for the argument types it is called with. It must not raise or allocate."""
    return _kernel("noinline", function)


def inline(function: Function) -> Function:
    """A `kernel` that is merged into its callers."""
    return _kernel("alwaysinline", function)


@primitive
def task_address(task: types.Type, record: types.Type) -> Definition:
    """Address of the kernel `task(record, index)`, for `call_task`."""
    compiled = task.typing_key.specialise(record, types.int64)

    def emit(context: Any, builder: ir.IRBuilder, values: list[ir.Value]) -> ir.Value:
        _link(context, compiled.library)
        return builder.ptrtoint(context.declare_function(builder.module, compiled.fndesc), I64)

    return types.int64, emit


@primitive
def call_task(task: types.Type, record: types.Type, index: types.Type) -> Definition:
    """Call the kernel at address `task` with the record at address `record`."""

    def emit(context: Any, builder: ir.IRBuilder, values: list[ir.Value]) -> None:
        args = (types.voidptr, types.int64)
        pointer = context.call_conv.get_function_type(types.none, args).as_pointer()
        call = partial(context.call_conv.call_function, builder, builder.inttoptr(values[0], pointer))
        call(types.none, args, [builder.inttoptr(values[1], ADDRESS), values[2]])

    return types.none, emit


@primitive
def call_back(function: types.Type, context: types.Type) -> Definition:
    """Call the C function `int function(void *context)`."""

    def emit(_: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> ir.Value:
        pointer = builder.inttoptr(args[0], ir.FunctionType(I32, [ADDRESS]).as_pointer())
        return builder.call(pointer, [builder.inttoptr(args[1], ADDRESS)])

    return types.int32, emit
