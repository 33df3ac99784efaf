"""The layers for PyTorch and JAX. Their gradients must be those of `Solver.gradient`, which has its own tests."""

import copy
import gc
import importlib
import pickle
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from generators import random_problem
from processes import POSIX, python

import mpcqp
from benchmarks.problems import corridor, tracking

pytestmark = pytest.mark.slow  # the frameworks take seconds to import, and JAX compiles

FIELDS = tracking(4, nx=3, nu=2) | dict(u_min=-1.0, u_max=np.ones(2), R=np.array([1.0, 2]), S=0)
PROBLEM = mpcqp.Problem(**FIELDS)
STARTS = 3 * np.random.default_rng(0).normal(size=(5, 3))
WALLED = mpcqp.Problem(1, 1, 1, 1, horizon=3, x0=0, u_min=-1, x_max=2)  # infeasible from beyond 3


class Torch:
    def __init__(self):
        self.torch = pytest.importorskip("torch")
        self.Layer, self.array = importlib.import_module("mpcqp.torch").Layer, self.torch.tensor

    def gradient(self, loss, fields):
        leaves = {name: self.torch.tensor(np.asarray(value), requires_grad=True) for name, value in fields.items()}
        loss(**leaves).backward()
        return {name: leaf.grad.numpy() for name, leaf in leaves.items()}

    def cast(self, array, dtype):
        return self.torch.as_tensor(array).to(getattr(self.torch, dtype))


class Jax:
    def __init__(self):
        self.jax = pytest.importorskip("jax")
        self.jax.config.update("jax_enable_x64", True)
        self.Layer, self.array = importlib.import_module("mpcqp.jax").Layer, self.jax.numpy.asarray

    def gradient(self, loss, fields):
        gradient = self.jax.grad(lambda leaves: loss(**leaves))({k: self.array(v) for k, v in fields.items()})
        return {name: np.asarray(value) for name, value in gradient.items()}

    def cast(self, array, dtype):
        return self.array(array).astype(dtype)


@pytest.fixture(params=[Torch, Jax])
def framework(request):
    return request.param()


def squares(layer):
    def loss(**fields):
        x, u = layer(**fields)
        return 0.5 * ((x * x).sum() + (u * u).sum())

    return loss


def gradient_of_squares(problem, **settings):
    solver = mpcqp.Solver(problem, **settings)
    solution = solver.solve()
    return solver.gradient(solution.x, solution.u)


@pytest.mark.parametrize("settings", [dict(engine="serial"), dict(engine="tree", method="interior_point")], ids=str)
def test_every_field_shared_or_in_a_batch(settings):
    framework = Torch()  # the passes are the same in JAX, where each new shape takes time to compile
    for seed in range(25):
        fields = random_problem(seed, horizon=1 + seed % 9, singular=False)
        problem, rng = mpcqp.Problem(**fields), np.random.default_rng(seed)
        del fields["horizon"]
        own = {name for name in fields if name in ("q", "r", "R", "QN") or rng.random() < 0.3} | {"R"}
        factors = {name: (1, 2, 3) if name in ("q", "r", "R", "QN") else (1, 1, 1) for name in own}
        batch = fields | {name: np.multiply.outer(factors[name], fields[name]) for name in own}
        singles = [problem.replace(**{name: batch[name][i] for name in own}) for i in range(3)]
        # Some of these have one feasible point, and so no derivative in the rows' matrices. Then both must warn.
        with warnings.catch_warnings(record=True) as of_layer:
            warnings.simplefilter("always")
            got = framework.gradient(squares(framework.Layer(problem, **settings)), batch)
        with warnings.catch_warnings(record=True) as of_solver:
            warnings.simplefilter("always")
            singles = [gradient_of_squares(single, **settings) for single in singles]
            singles = [{name: single[name] for name in fields} for single in singles]
        assert bool(of_layer) == bool(of_solver)
        doubtful = {name for name in fields for warning in of_solver if f" in {name} " in str(warning.message)}
        assert doubtful <= {"A", "B", "C", "D", "CN"}
        for name in fields.keys() - doubtful:
            expected = np.array([single[name] for single in singles])
            np.testing.assert_allclose(got[name], expected if name in own else expected.sum(0), 1e-7, 1e-7)


def test_short_forms_and_fields_that_were_left_out(framework):
    fields = dict(x0=STARTS, R=np.array([3.0, 1]), u_min=-np.linspace(0.1, 0.5, 5), Q=FIELDS["Q"], S=0.0)
    for more in ({}, dict(QN=np.eye(3), c=np.full(3, 0.1), S=np.full((3, 2), 0.01))):
        got = framework.gradient(squares(framework.Layer(PROBLEM)), fields | more)
        singles = [fields | more | dict(x0=x0, u_min=u_min) for x0, u_min in zip(STARTS, fields["u_min"], strict=True)]
        singles = [gradient_of_squares(PROBLEM.replace(**single)) for single in singles]
        for name, value in got.items():
            expected = np.array([single[name] for single in singles])
            np.testing.assert_allclose(value, expected if name in ("x0", "u_min") else expected.sum(0), atol=1e-9)


def test_results_have_the_batchs_axis_and_the_inputs_type(framework):
    layer = framework.Layer(PROBLEM)
    np.testing.assert_allclose(layer()[1], mpcqp.solve(PROBLEM).u, atol=1e-12)
    for starts in (STARTS, STARTS[0], STARTS[:1], STARTS[:0], STARTS.astype(np.float32)):
        x, u = map(np.asarray, layer(x0=framework.array(starts), u_min=-1, R=[1, 2]))
        assert x.shape == (*starts.shape[:-1], 5, 3) and u.shape == (*starts.shape[:-1], 4, 2)
        assert x.dtype == u.dtype == starts.dtype and (x[..., 0, :] == starts).all()
    single = framework.gradient(squares(layer), dict(x0=STARTS.astype(np.float32)))["x0"]
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, framework.gradient(squares(layer), dict(x0=STARTS))["x0"], rtol=1e-4)


def test_an_unrolled_loop(framework):
    layer = framework.Layer(PROBLEM)

    def loss(x0, R):
        for _ in range(4):
            x0 = layer(x0=x0, R=R)[0][:, 1]
        return (x0 * x0).sum()

    got = framework.gradient(loss, dict(x0=STARTS, R=FIELDS["R"]))["R"]
    ahead, behind = ([float(loss(STARTS, FIELDS["R"] + step)) for step in h * np.eye(2)] for h in (1e-6, -1e-6))
    np.testing.assert_allclose(got, np.subtract(ahead, behind) / 2e-6, rtol=1e-6)


def test_a_failed_problem_raises_or_gets_a_zero_gradient(framework):
    starts = np.array([1, 2.5, 9, -1])
    with pytest.raises(RuntimeError, match="problem 2 of the batch ended as 'infeasible'"):
        framework.gradient(squares(framework.Layer(WALLED)), dict(x0=starts))
    with pytest.warns(RuntimeWarning, match="problem 2 of the batch ended as 'infeasible'"):
        got = framework.gradient(squares(framework.Layer(WALLED, on_failure="warn")), dict(x0=starts, Q=1.0))
    rest = framework.gradient(squares(framework.Layer(WALLED)), dict(x0=starts[[0, 1, 3]], Q=1.0))
    assert got["x0"][2] == 0 and (got["x0"][[0, 1, 3]] == rest["x0"]).all() and got["Q"] == rest["Q"] != 0


def test_bad_input_is_named_and_leaves_the_layer_working(framework):
    layer = framework.Layer(PROBLEM, method="active_set")
    expected = np.asarray(layer(x0=STARTS)[1])
    for fields, message in [
        (dict(x0=np.ones(4)), r"x0 must have shape \(3,\), as it was given .* but has shape \(4,\)"),
        (dict(x0=STARTS, u_min=-np.ones(4)), "x0 has 5 and u_min has 4"),
        (dict(x0=STARTS * [[1], [1], [1], [np.nan], [1]]), r"problem 3 of the batch: x0 must be finite"),
        (dict(R=[[1, 1], [1, -1]]), "problem 1 of the batch: R must be positive semidefinite"),
        (dict(u_min=2), "^u_min must not exceed u_max"),
        (dict(S=0.1), r"S must have shape \(3, 2\)"),
        (dict(x_max=np.ones(3)), "takes input bounds only"),
        (dict(umin=0), "did you mean 'u_min'"),
        (dict(x0=np.ones(3) * 1j), "x0 must be real"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer(**fields)
    assert (np.asarray(layer(x0=STARTS)[1]) == expected).all()
    for keywords in (dict(on_failure="ignore"), dict(time_limit=1), dict(tolerance=1e-3)):
        with pytest.raises(ValueError, match=next(iter(keywords))):
            framework.Layer(PROBLEM, **keywords)


@pytest.mark.parametrize("fault", [np.inf, np.nan])
def test_a_loss_gradient_that_is_not_finite_reaches_only_its_own_problem(framework, fault):
    layer, factors = framework.Layer(PROBLEM), framework.array(np.array([1, fault, 1, 1, 1]))
    got = framework.gradient(lambda **f: (factors * layer(**f)[1][:, 0, 0]).sum(), dict(x0=STARTS, R=FIELDS["R"]))
    plain = framework.gradient(lambda x0: layer(x0=x0)[1][:, 0, 0].sum(), dict(x0=STARTS))["x0"]
    assert np.isnan(got["x0"][1]).all() and np.isnan(got["R"]).all()
    np.testing.assert_array_equal(np.delete(got["x0"], 1, 0), np.delete(plain, 1, 0))


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_a_gradient_that_overflows_is_not_finite(framework, dtype):
    layer = framework.Layer(mpcqp.Problem(9, 1, 0, 1, horizon=1, x0=0))  # dx₁/dx₀ = 9
    factors = framework.array(np.array([np.finfo(dtype).max / 2, 1], dtype))
    got = framework.gradient(lambda x0: (factors * layer(x0=x0)[0][:, 1, 0]).sum(), dict(x0=np.zeros(2, dtype)))["x0"]
    assert not np.isfinite(got[0]) and got[1] == pytest.approx(9)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_weights_that_are_convex_to_half_precision(framework, dtype):
    rng, layer = np.random.default_rng(0), framework.Layer(PROBLEM)
    factors = rng.normal(size=(40, 5, 1))
    factors[:20, 0] *= 1e-4  # its square underflows in float16
    H = factors @ factors.swapaxes(1, 2)
    Q, S, R = H[:, :3, :3], H[:, :3, 3:], H[:, 3:, 3:]
    staged = PROBLEM.replace(Q=Q[:4], R=[1, 2])
    for problem, fields in [
        (PROBLEM, dict(Q=Q)),
        (PROBLEM, dict(QN=Q, R=np.tile([1.0, 2], (40, 1)))),
        (PROBLEM.replace(R=np.eye(2)), dict(Q=Q, S=S, R=R + np.eye(2) * 1e-9)),
        (PROBLEM.replace(R=R[30], Q=Q[30]), dict(S=S[30:31])),
        (staged, dict(Q=Q.reshape(10, 4, 3, 3), S=np.zeros((10, 3, 2)))),
    ]:
        x, u = framework.Layer(problem)(**{name: framework.cast(value, dtype) for name, value in fields.items()})
        assert str(u.dtype).endswith(dtype) and np.isfinite(np.asarray(framework.cast(x, "float64"))).all()

    def loss(Q):
        return squares(layer)(x0=framework.array(STARTS), Q=framework.cast(Q, dtype))

    got, exact = (framework.gradient(f, dict(Q=Q[30]))["Q"] for f in (loss, lambda Q: squares(layer)(x0=STARTS, Q=Q)))
    np.testing.assert_allclose(got, exact, atol=0.05 * abs(exact).max())
    for Q in (np.diag([1e4, 1, -0.01]), np.array([[1, 1.1, 0], [1.1, 1, 0], [0, 0, 1]]), np.diag([1, 1, np.inf])):
        with pytest.raises(ValueError, match=r"Q must be (positive semidefinite|finite)"):
            layer(Q=framework.cast(Q, dtype))


def test_a_dropped_layer_is_freed(framework):
    layer = framework.Layer(PROBLEM)
    framework.gradient(squares(layer), dict(x0=STARTS))
    if isinstance(framework, Jax):
        jax = framework.jax
        for transform in (jax.vmap, jax.jacrev, jax.jit, lambda f: jax.jit(jax.vmap(jax.jacrev(f)))):
            jax.block_until_ready(transform(lambda x0, layer=layer: layer(x0=x0)[1])(STARTS))
    core = weakref.ref(layer._core)
    del layer
    gc.collect()
    assert core() is None


def test_threads_and_copies_give_the_same_bits(framework):
    problem = mpcqp.Problem(**corridor(20) | dict(R=0.1))
    fields = dict(x0=np.random.default_rng(0).uniform(-0.5, 0.5, (40, 4)), R=0.2)
    expected = framework.gradient(squares(framework.Layer(problem, threads=1)), fields)
    layer = framework.Layer(problem, threads=3)
    layers = [layer, layer, layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))]
    with ThreadPoolExecutor(3) as pool:
        for got in pool.map(lambda layer: framework.gradient(squares(layer), fields), layers):
            np.testing.assert_equal(got, expected)


def test_torch_gradcheck():
    torch, layer = Torch().torch, Torch().Layer(PROBLEM)
    names = ("x0", "A", "B", "Q", "R", "q", "u_min", "u_max")
    leaves = [torch.tensor(np.array((FIELDS | dict(x0=STARTS[:2]))[name]), requires_grad=True) for name in names]
    assert isinstance(layer, torch.nn.Module)
    assert torch.autograd.gradcheck(
        lambda *values: layer(**dict(zip(names, values, strict=True))), leaves, check_batched_grad=False
    )


def test_torch_autocast_with_loss_scaling():
    torch, layer = Torch().torch, Torch().Layer(PROBLEM)
    factor = torch.tensor([[1.1], [-0.7], [0.3]], requires_grad=True)
    optimiser, scaler = torch.optim.SGD([factor], lr=1e-3), torch.amp.GradScaler("cpu", init_scale=2.0**24)
    for _ in range(20):
        with torch.autocast("cpu", torch.float16):
            x, _ = layer(x0=torch.tensor(STARTS).float(), Q=factor @ factor.T + 1e-6 * torch.eye(3))
        optimiser.zero_grad()
        scaler.scale(x.square().sum()).backward()
        scaler.step(optimiser)
        scaler.update()
    assert scaler.get_scale() < 2**24 and factor.isfinite().all() and factor[0] != 1.1


def test_torch_func_and_second_derivatives():
    torch, layer = Torch().torch, Torch().Layer(PROBLEM)
    gains = torch.func.vmap(torch.func.jacrev(lambda x0: layer(x0=x0)[1][0]))(torch.tensor(STARTS))
    np.testing.assert_allclose(gains, feedback_gains(), atol=1e-9)
    x0 = torch.tensor(STARTS, requires_grad=True)
    (first,) = torch.autograd.grad(squares(layer)(x0=x0), x0, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        first.sum().backward()


def test_torch_compile_leaves_the_layer_alone():
    framework = Torch()
    loss = squares(framework.Layer(PROBLEM))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        got = framework.gradient(framework.torch.compile(loss, backend="eager"), dict(x0=STARTS))
    np.testing.assert_equal(got, framework.gradient(loss, dict(x0=STARTS)))
    assert not [warning for warning in caught if "Dynamo" in str(warning.message)]


BESIDE_OPENMP = """
import {}, {}
import os, torch, mpcqp.torch
from benchmarks.problems import corridor
from scenarios import parallel_solve

torch.set_num_threads(2)
layer, x0 = mpcqp.torch.Layer(mpcqp.Problem(**corridor(30))), torch.full((64, 4), 0.1, requires_grad=True)

def step():
    return torch.autograd.grad(layer(x0=x0)[1][:, -1].sum(), x0)[0].numpy().tobytes()

results = set()
for _ in range(3):
    results.add((torch.ones(10**6).exp().sum().item(), parallel_solve(), step()))
if not os.fork():  # as a data loader's worker does, which also leaves torch one thread
    torch.set_num_threads(1)
    with torch.no_grad():
        os._exit(layer(x0=x0)[0].shape != (64, 31, 4))
print(len(results), os.waitstatus_to_exitcode(os.wait()[1]))
"""


@POSIX
@pytest.mark.parametrize("order", [("torch", "mpcqp"), ("mpcqp; mpcqp.precompile(); import os", "torch")])
def test_beside_torchs_own_threads_and_in_a_fork(order):
    Torch()
    assert python("-c", BESIDE_OPENMP.format(*order)) == "1 0"


def feedback_gains():
    solvers = [mpcqp.Solver(PROBLEM.replace(x0=x0)) for x0 in STARTS]
    return [solver.feedback_gain() for solver in solvers if solver.solve()]


def test_jax_transformations():
    jax, layer = Jax().jax, Jax().Layer(PROBLEM)
    gains = jax.jit(jax.vmap(jax.jacrev(lambda x0: layer(x0=x0)[1][0])))(STARTS)
    np.testing.assert_allclose(gains, feedback_gains(), atol=1e-9)

    def loss(R):
        def advance(x0, _):
            return layer(x0=x0, R=R)[0][:, 1], None

        return jax.lax.scan(advance, STARTS, length=3)[0].sum()

    weights, step = np.array([[1.0, 2], [3, 1]]), np.array([1e-6, 0])
    got, losses = jax.jit(jax.vmap(jax.grad(loss)))(weights), jax.jit(jax.vmap(loss))
    np.testing.assert_allclose(got[:, 0], (losses(weights + step) - losses(weights - step)) / 2e-6, rtol=1e-6)
    with pytest.raises(RuntimeError, match="problem 1 of the batch ended as 'infeasible'"):
        jax.block_until_ready(jax.jit(jax.vmap(lambda x0: Jax().Layer(WALLED)(x0=x0)))(np.array([1.0, 9])))


def test_jax_compiles_nothing_for_later_calls_or_layers(caplog):
    jax, counts = Jax().jax, []
    for _ in range(2):
        layer = Jax().Layer(PROBLEM)
        caplog.clear()
        with jax.log_compiles():
            gains = jax.vmap(jax.jacrev(lambda x0, layer=layer: layer(x0=x0)[1][0]))(np.tile(STARTS, (3, 1)))
        counts.append(caplog.text.count("Compiling"))
    assert counts[0] > counts[1] == 0
    np.testing.assert_allclose(gains[:5], feedback_gains(), atol=1e-9)


def test_jax_without_doubles():
    framework = Jax()
    jax, layer = framework.jax, framework.Layer(PROBLEM)
    expected = framework.gradient(squares(layer), dict(x0=STARTS))["x0"]
    jax.config.update("jax_enable_x64", False)
    got = jax.jit(jax.grad(lambda x0: squares(layer)(x0=x0)))(STARTS)
    assert got.dtype == np.float32
    np.testing.assert_allclose(got, expected, rtol=1e-4)
