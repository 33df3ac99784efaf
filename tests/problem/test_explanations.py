"""The bounds that an explanation names are infeasible on their own, by an LP solver."""

import re

import numpy as np
import pytest
from generators import in_other_units, random_problem
from oracles import least_violation

import mpcqp
from benchmarks.soak.named_bounds import only_named
from mpcqp._report.conflict import Bound
from mpcqp._report.explanation import describe_conflict

ONE = np.eye(1)
CART = dict(A=np.array([[1, 0.1], [0, 1]]), B=np.array([[0], [0.1]]), Q=np.eye(2), R=ONE)


def explained(fields):
    solution = mpcqp.solve(mpcqp.Problem(**fields))
    assert solution.status == "infeasible"
    text = solution.explain()
    assert least_violation(only_named(fields, text)) > 1e-7, text
    return text


def test_a_row_that_cancels_a_free_input_is_named():
    plant = dict(A=np.eye(2), B=[[-2, 1], [-1, -1]], r=[2, -2], horizon=2, x0=[0, -1])
    text = explained(plant | dict(C=[[0, 2]], D=[[-2, 1]], g_min=2, x_max=[1, np.inf]))
    assert text.startswith("x_max[0] at stage 1 and g_min[0] at stage 0 cannot be met from x0, whatever the inputs.")


def test_an_unstable_plant_does_not_hide_the_subject():
    limit = np.r_[np.full(29, np.inf), 10][:, None]
    text = explained(dict(A=2 * ONE, B=ONE, Q=ONE, R=ONE, horizon=30, x0=[1.2], u_min=-1, u_max=1, x_max=limit))
    assert text.startswith("x_max[0] at stage 30 cannot be met with u_min[0] at stages 0 to 29.")


@pytest.mark.parametrize("inputs", [{}, dict(u_min=-50, u_max=50)], ids=["free", "bounded"])
def test_bystanders_are_left_out(inputs):
    limits = dict(x_min=[-100, -3], x_max=[100, 1], CN=np.eye(2), gN_min=[5, -9], gN_max=[50, 9])
    text = explained(CART | inputs | limits | dict(horizon=30))
    assert re.findall(r"[xg]N?_m\S+", text) == ["x_max[1]", "gN_min[0]"]


def test_a_conflict_over_a_long_horizon():
    limits = dict(u_min=-1, u_max=1, x_min=[-1e4, -3], x_max=[1e4, 1], CN=np.eye(2)[:1], gN_min=[500])
    text = explained(CART | limits | dict(horizon=3000))
    assert "x_max[1]" in text and "gN_min[0]" in text and "x_min" not in text and "x_max[0]" not in text


def test_random_conflicts_in_any_units():
    texts = []
    for seed in range(300):
        fields, rng = random_problem(seed, feasible=False), np.random.default_rng(seed)
        nx, nu = fields["B"].shape[-2:]
        units = (10 ** rng.uniform(-4, 4, size) for size in (nx, nu, None))
        solution = mpcqp.solve(mpcqp.Problem(**in_other_units(fields, *units) if seed % 2 else fields))
        if solution.status == "infeasible":
            texts.append(solution.explain())
            assert least_violation(only_named(fields, texts[-1])) > 1e-9, (seed, texts[-1])
    assert len(texts) > 50
    assert sum("more bounds" in text for text in texts) < 0.2 * len(texts)


def test_the_oracle_notices_a_missing_bound_or_stage():
    fields = dict(A=ONE, B=ONE, horizon=4, x0=[5], u_min=-1, x_max=[[9], [9], [1.5], [9]])
    text = explained(fields)
    for spoilt in (text.replace("0 to 2", "0 to 1"), text.replace("u_min", "u_max"), text.replace("e 3", "e 2")):
        assert least_violation(only_named(fields, spoilt)) == 0


def test_bounds_are_renamed_and_counted():
    conflict = [Bound("g", "max", i, (0, 1, 2, 5)) for i in range(8)] + [Bound("u", "min", 0, (0,))]
    text = describe_conflict(
        conflict, lambda bound: bound._replace(prefix=bound.prefix.replace("g", "y")), dict(y="wait", x="pray")
    )
    assert text.startswith("y_max[0] at stages 0 to 2, 5 and y_max[1]")
    assert text.endswith("and 3 more bounds cannot be met with u_min[0] at stage 0. Widen these bounds, or wait.")
