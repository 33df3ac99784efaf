"""An exported solver does in C what it does in Python."""

import ctypes
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from c_solver import NEEDS_CC, CSolver, Library, shell
from oracles import assert_optimal

import mpcqp
from mpcqp._problem.fields import FIELDS

N, NX, NU, NG, NF = 9, 3, 2, 1, 2
SIZES = dict(nx=NX, nu=NU, ng=NG, nf=NF)
RNG = np.random.default_rng(0)
RICH = dict(
    horizon=N,
    A=0.9 * np.eye(NX) + 0.1 * RNG.normal(size=(N, NX, NX)),
    B=RNG.normal(size=(NX, NU)),
    Q=np.array([np.diag([1.0, 2, 3 + t]) for t in range(N)]),
    R=np.eye(NU),
    x0=np.array([3.0, -2, 1]),
    u_min=-1,
    u_max=1,
    x_min=-4,
    C=RNG.normal(size=(NG, NX)),
    g_max=0.5,
    g_soft_l1=10,
    CN=np.eye(NF, NX),
    gN_max=[-0.1, 5],
)
SMALL = dict(A=1, B=1, Q=1, R=1, horizon=20, x0=5, u_min=-1)
ARRAYS = ("x", "u", "costate", "mu_x", "mu_u", "mu_g", "mu_gN")
STARTS = dict(COLD=False, WARM=True, SHIFT="shift")


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "new" / "folder"
    solver = mpcqp.Solver(mpcqp.Problem(**RICH | dict(x0=None)))
    solver.update(x0=RICH["x0"])
    solver.export(folder)
    return Library(folder, "mpc")


@pytest.fixture(scope="module")
def small(rich):
    settings = dict(method="active_set", engine="tree", segment_length=2, max_iter=1, time_limit=9)
    with pytest.warns(UserWarning, match="Axis_2_solve_until"):
        mpcqp.Solver(mpcqp.Problem(**SMALL), **settings).export(str(rich.folder), name="Axis_2")
    return Library(rich.folder, "Axis_2")


def results(solver, status):
    """As far as the oracles need a Solution."""
    shapes = (N + 1, NX), (N, NU), (N + 1, NX), (N, NX), (N, NU), (N, max(NG, NF)), (NF,)
    arrays = {name: solver.array(name, shape) for name, shape in zip(ARRAYS, shapes, strict=True)}
    arrays["mu_g"] = arrays["mu_g"][:, :NG]
    return SimpleNamespace(status=list(mpcqp.Status)[status], objective=solver.objective(), **arrays)


@NEEDS_CC
@pytest.mark.parametrize("misalignment", [0, 1, 8, 63])
def test_it_holds_the_problem_as_exported(rich, misalignment):
    solver, expected = CSolver(rich, misalignment), mpcqp.solve(mpcqp.Problem(**RICH))
    got = results(solver, solver.solve(rich.SHIFT))
    assert_optimal(RICH, got)
    assert got.mu_u.any() and got.mu_g.any() and got.mu_gN.any() and solver.stayed_in_its_memory()
    for name in ("iterations", "factorisations", "primal_residual", "dual_residual", "complementarity"):
        assert getattr(solver, name)() == getattr(expected, name)
    assert (rich.HORIZON, rich.NX, rich.NU, rich.NG, rich.NF) == (N, NX, NU, NG, NF)


def random_change(rng):
    """A field, whether it is given for all stages, and values that are often at or beyond the edge of valid."""
    name = str(rng.choice(list(FIELDS)))
    field = FIELDS[name]
    every = field.staged and rng.random() < 0.5
    varies = every and (len(field.sizes) == 1 or name in "AQ")
    shape = (N,) * varies + tuple(SIZES[size] for size in field.sizes)
    value = rng.normal(size=shape)
    if field.kind == "weight":
        value = value[..., : rng.choice([1, shape[-1]])]
        value = value @ value.swapaxes(-1, -2) + rng.choice([1, 1, 0, -1e-3]) * np.eye(shape[-1])
        value[..., 0, 1] += rng.choice([0, 0, 1e-14, 1e-3])
    elif field.kind in ("lower", "upper"):
        value = (value + rng.choice([0, 3, 1e25])) * (1 if field.kind == "upper" else -1)
    elif field.kind == "penalty":
        value = abs(value) * rng.choice([0, 10, -1])
    elif name in ("A", "S"):
        value *= 0.3
    if rng.random() < 0.15:
        value.flat[rng.integers(value.size)] = rng.choice([np.nan, np.inf, -np.inf])
    return name, every, value


@NEEDS_CC
@pytest.mark.parametrize("seed", range(6))
def test_any_sequence_of_changes_gives_what_python_gives(rich, seed):
    rng, in_c, in_python = np.random.default_rng(seed), CSolver(rich), mpcqp.Solver(mpcqp.Problem(**RICH))
    # The room that C has from the start: making it later would change Python's warm start.
    vectors = [name for name, field in FIELDS.items() if field.staged and len(field.sizes) == 1]
    in_python.update(**{name: np.tile(getattr(in_python.problem, name), (N, 1)) for name in vectors})
    refusals = 0
    for _ in range(150):
        name, every, value = random_change(rng)
        stages = np.broadcast_to(value, (N, *value.shape[-len(FIELDS[name].sizes) :])) if every else value
        code = getattr(in_c, f"{'fill' if FIELDS[name].staged and not every else 'set'}_{name}")(stages)
        if code:
            refusals += 1
            with pytest.raises(ValueError):
                in_python.update(**{name: value})
        else:
            in_python.update(**{name: value})
        start = str(rng.choice(list(STARTS)))
        got, expected = results(in_c, in_c.solve(getattr(rich, start))), in_python.solve(STARTS[start])
        assert (got.status, in_c.iterations()) == (expected.status, expected.iterations)
        for array in ARRAYS:
            np.testing.assert_array_equal(getattr(got, array), getattr(expected, array))
    assert 15 < refusals < 100 and in_c.stayed_in_its_memory()


@NEEDS_CC
def test_each_refusal_has_its_code_and_changes_nothing(rich):
    solver = CSolver(rich)
    assert solver.set_x0([0, np.nan, 0]) == solver.fill_u_min([np.inf, 0]) == rich.BAD_VALUE
    assert solver.fill_g_soft_l2([-1]) == solver.set_B(np.full((N, NX, NU), np.nan)) == rich.BAD_VALUE
    assert solver.fill_u_max([2, -2]) == rich.CROSSED_BOUNDS
    assert solver.fill_R([[1, 1], [0, 1]]) == rich.ASYMMETRIC
    assert solver.set_QN(-np.eye(NX)) == solver.fill_S(np.full((NX, NU), 9)) == rich.NOT_CONVEX
    assert solver.set_B(RNG.normal(size=(N, NX, NU))) == rich.NOT_CONSTANT
    assert solver.set_x0(None) == solver.solve(3) == solver.solve(-1) == rich.BAD_ARGUMENT
    assert rich.functions["init"](None) is None
    assert_optimal(RICH, results(solver, solver.solve(rich.COLD)))


@NEEDS_CC
def test_statuses(rich, small):
    solver = CSolver(rich)
    assert solver.set_x0([-100, 0, 0]) == 0 and solver.solve(rich.WARM) == rich.INFEASIBLE
    asked, solver = [], CSolver(rich)
    expired = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(lambda context: asked.append(context) or context == 7)
    assert solver.solve_until(rich.COLD, expired, 7) == rich.TIME_LIMIT and asked == [7]
    assert_optimal(RICH, results(solver, solver.solve_until(rich.COLD, expired, 8)))
    assert asked.count(8) >= solver.iterations() - 1 > 0

    solver = CSolver(small)
    assert solver.solve(small.COLD) == small.ITERATION_LIMIT and solver.iterations() == 1
    assert solver.fill_x_max([3]) == small.BAD_VALUE and solver.fill_x_max([1e20]) == 0
    solver = CSolver(rich)
    for name, value in dict(Q=0, R=0, r=1, u_min=-np.inf, x_min=-np.inf, g_max=np.inf).items():
        assert getattr(solver, f"fill_{name}")(np.full(NX * NX, value)) == 0
    assert solver.set_gN_max([np.inf] * NF) == 0 and solver.solve(rich.COLD) == rich.UNBOUNDED


@NEEDS_CC
def test_the_floating_point_mode_is_restored(rich):
    CSolver(rich).solve(rich.COLD)
    assert float.fromhex("0x1p-1022") / rich.NX > 0


PAIR = """
#include <stdio.h>
#include "mpc.h"
#include "Axis_2.h"
#include "mpc.h"
static char first[MPC_MEMORY], second[AXIS_2_MEMORY];
int main(void) {
    int status = mpc_solve(mpc_init(first), MPC_COLD);
    printf("%s %s", mpc_status_name(status), Axis_2_status_name(Axis_2_solve(Axis_2_init(second), AXIS_2_COLD)));
    return 0;
}
"""


@pytest.mark.parametrize("compiler", ["cc -std=c99 -xc", "c++ -std=c++11 -xc++"])
def test_two_exports_link_into_one_program(compiler, request):
    if not shutil.which(compiler.split()[0]):
        pytest.skip("needs this compiler")
    folder = request.getfixturevalue("small").folder
    (folder / "pair.c").write_text(PAIR)
    shell(f"{compiler} -Wall -Wextra -pedantic -Werror pair.c -xnone mpc.o Axis_2.o -lm -o pair", folder)
    assert shell("./pair", folder) == b"solved iteration_limit"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        *(
            (dict(name=name), "C identifier")
            for name in ("", "2nd", "my-mpc", "../mpc", "régler", "mpc\n", "int", None)
        ),
        *(
            (dict(target=target), "is not supported.*aarch64-unknown-linux-gnu")
            for target in (
                *("armv7-unknown-linux-gnueabihf", "i686-pc-windows-msvc", "riscv64-unknown-linux-gnu", "aarch64"),
                *("x86_64-unknown-linux-gnux32", "aarch64_be-unknown-linux-gnu", "arm64-apple-ios", "", 64),
            )
        ),
        *((dict(target="x86_64-linux-gnu", cpu=cpu), "cpu must be") for cpu in ("cortex-a72", "i386", "help", "", 3)),
    ],
    ids=str,
)
def test_bad_requests_write_nothing(arguments, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        mpcqp.Solver(mpcqp.Problem(**SMALL)).export(tmp_path / "out", **arguments)
    assert not list(tmp_path.iterdir())
