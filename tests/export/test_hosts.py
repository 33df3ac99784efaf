"""An export leaves alone what belongs to its user: the floating-point mode, the names and the current folder."""

import numpy as np
import pytest
from c_solver import NEEDS_CC, shell
from processes import python

import mpcqp

TRAPPING = r"""
#define _GNU_SOURCE
#include <fenv.h>
#include <math.h>
#include <string.h>
#include "qp.h"
#include "loop.h"
static char memory[QP_MEMORY + LOOP_MEMORY];
static fenv_t host;
static int calls;

static int is_as_it_was(void) {
    fenv_t now = {0};
    fegetenv(&now);
    return !memcmp(&now, &host, sizeof now);
}

/* The flag that it raises is the host's own, and must stay. */
static int expired(void *context) {
    volatile double third = 1;
    calls += is_as_it_was() && context == &calls ? 1 : -1000;
    third /= 3;
    fegetenv(&host);
    return 0;
}

#define CHECK(condition) if (!(condition) || !is_as_it_was()) return __LINE__

int main(void) {
    static const double missed[1] = {NAN}, five[1] = {5}, huge[1] = {1e300}, negative[1] = {-1};
    double u[1];
    loop_signals signals = {.y_ref = {missed, 1}};
    volatile double zero = 0, infinity;
    infinity = 1 / zero, (void)infinity; /* a flag to keep */
    fesetround(FE_UPWARD);
    feenableexcept(FE_ALL_EXCEPT & ~FE_DIVBYZERO); /* most ARM processors have no traps, and ignore this */
    fegetenv(&host);
    qp_solver *qp = qp_init(memory);
    loop_solver *loop = loop_init(memory + QP_MEMORY);
    CHECK(qp_set_x0(qp, missed) == QP_BAD_VALUE && qp_fill_u_max(qp, missed) == QP_BAD_VALUE);
    CHECK(qp_fill_Q(qp, negative) == QP_NOT_CONVEX && qp_fill_R(qp, five) == 0);
    CHECK(qp_set_x0(qp, huge) == 0 && qp_solve(qp, QP_COLD) != QP_SOLVED);
    CHECK(qp_set_x0(qp, five) == 0 && qp_solve(qp, QP_COLD) == QP_SOLVED && qp_u(qp)[0] == -1);
    CHECK(qp_iterations(qp) > 0 && qp_factorisations(qp) > 0 && qp_objective(qp) > 0);
    CHECK(loop_step(loop, five, NULL, u) == LOOP_SOLVED && loop_step(loop, missed, NULL, u) == LOOP_SOLVED);
    CHECK(loop_step(loop, five, &signals, u) == LOOP_BAD_VALUE);
    CHECK(loop_step_until(loop, missed, NULL, u, NULL, NULL) == LOOP_SOLVED);
    fedisableexcept(FE_INEXACT);
    fegetenv(&host);
    CHECK(qp_solve_until(qp, QP_COLD, expired, &calls) == QP_SOLVED && calls > 0);
    CHECK(fetestexcept(FE_ALL_EXCEPT) == (FE_DIVBYZERO | FE_INEXACT));
    return 0;
}
"""
ON_ARM = "aarch64-linux-gnu", "aarch64-linux-gnu-gcc -static", "qemu-aarch64-static"


@NEEDS_CC
@pytest.mark.parametrize(
    ("target", "compiler", "runner"),
    [pytest.param(None, "cc", "", id="host"), pytest.param(*ON_ARM, id="arm", marks=pytest.mark.slow)],
)
def test_c_gives_no_trap_and_keeps_its_mode_and_flags(tmp_path, target, compiler, runner):
    problem = mpcqp.Problem(1, 1, 1, 1, horizon=9, u_min=-1, x_min=0.5)
    mpcqp.Solver(problem, method="interior_point").export(tmp_path, "qp", target)
    mpcqp.Controller(0.9, 1, horizon=5, Qy=1, R=1, u_min=-1, observer=mpcqp.Kalman()).export(tmp_path, "loop", target)
    (tmp_path / "main.c").write_text(TRAPPING)
    shell(f"{compiler} main.c qp.o loop.o -lm -o main", tmp_path)
    assert shell(f"{runner} ./main", tmp_path) == b""


@NEEDS_CC
@pytest.mark.parametrize("name", ["oven", "mpc_x", "MPC", "_", "new_mpc_"])
def test_the_header_renames_its_own_words_only(tmp_path, name):
    plant = mpcqp.Plant(np.eye(2), [1, 1], [1, 0], states=["mpc_x", "MPC_NX"], inputs="mpc.h", outputs="mpc_step\0")
    mpcqp.Controller(plant, horizon=2, Qy=1, R=1).export(tmp_path, name)
    header = (tmp_path / f"{name}.h").read_text()
    assert "States:    mpc_x, MPC_NX\n * Inputs:    mpc.h\n * Outputs:   mpc_step_\n" in header
    for words in (f"/* {name}.h:", f"Link with {name}.o", f"if ({name}_step(", f"[{name.upper()}_NX]: the state"):
        assert words in header
    shell(f"cc -std=c99 -pedantic -Wall -Werror -fsyntax-only {name}.h", tmp_path)


@pytest.mark.slow
def test_no_child_process_imports_from_the_current_folder(tmp_path):
    for name in ("pickle", "pathlib", "llvmlite", "numpy"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the current folder was imported')")
    program = "import mpcqp, os, sys; os.chdir(sys.argv[1]); mpcqp.Solver(mpcqp.Problem(1, 1, 1, 1, horizon=3))"
    python("-c", f"{program}.export('out', target='x86_64-linux-gnu', cpu='x86-64-v3')", tmp_path)
    assert (tmp_path / "out" / "mpc.o").exists()
