"""The soak's judges pass right answers, and each catches a spoilt one."""

import numpy as np
import pytest

import mpcqp
from benchmarks.__main__ import main
from benchmarks.peers import piqp_with_slacks
from benchmarks.reference import Reference, least_violation
from benchmarks.soak.cases import Case, case_of
from benchmarks.soak.judges import Truth, judge, judge_figures, kkt_residuals
from benchmarks.soak.kinds import barely_feasible, barely_infeasible, planted
from benchmarks.soak.stages import Answer, Stages

ONE = np.eye(1)
SOLVABLE = dict(A=ONE, B=ONE, Q=ONE, R=ONE, horizon=5, x0=[5], u_min=-1, x_max=2.5, x_soft_l1=10)
CONFLICT = SOLVABLE | dict(x_max=[[9], [9], [1.5], [9], [9]], x_soft_l1=0)
FALLING = dict(A=ONE, B=ONE, r=[-1], u_min=0, horizon=3)


def answered(fields):
    case = Case("", "plain", Stages(fields), Truth(), Stages(fields).fields, {})
    assert case.verdict()[1] is None
    return case.in_plain_terms(case.solve())


def fault(fields, answer, **truth):
    return judge(Stages(fields), Truth(**truth), answer, 2e-8)


def test_spoilt_solutions():
    answer = answered(SOLVABLE)
    for part in ("z", "costate", "mu"):
        for factor in (1 + 1e-5, np.nan):
            assert "KKT" in fault(SOLVABLE, answer._replace(**{part: getattr(answer, part) * factor}))
    for change in (dict(x_soft_l1=0), dict(x_soft_l1=11), dict(x_soft_l1=9), dict(u_min=-1.001), dict(u_min=-0.999)):
        assert "KKT" in fault(SOLVABLE | change, answer)
    u = answer.z[:-1, 1:]
    assert fault(SOLVABLE, answer, u=u) is None and "planted" in fault(SOLVABLE, answer, u=u + 1e-5)
    assert "construction" in fault(SOLVABLE, answer, bounded=False)
    stopped = answer._replace(status="iteration_limit")
    assert fault(SOLVABLE, stopped) is None and "out of bounds" in fault(SOLVABLE | dict(u_min=0), stopped)


@pytest.mark.parametrize(
    ("figure", "value", "words"),
    [
        ("objective", 1.0, "another objective"),
        ("dual_residual", 1e-7, "above tol"),
        ("complementarity", np.nan, "above tol"),
    ],
)
def test_spoilt_figures(figure, value, words, monkeypatch):
    answer, solution = answered(SOLVABLE), mpcqp.solve(mpcqp.Problem(**SOLVABLE))
    assert judge_figures(Stages(SOLVABLE), answer, solution) is None
    assert "smaller residuals" in judge_figures(Stages(SOLVABLE), answer._replace(mu=1.001 * answer.mu), solution)
    monkeypatch.setattr(mpcqp.Solution, figure, value)
    assert words in judge_figures(Stages(SOLVABLE), answer, solution)


def test_spoilt_certificates_and_explanations():
    answer = answered(CONFLICT)
    assert "construction" in fault(CONFLICT, answer, feasible=True)
    assert "no certificate" in fault(CONFLICT, answer._replace(costate=1.001 * answer.costate))
    assert "no certificate" in fault(CONFLICT | dict(x0=[4]), answer)
    assert "no certificate" in fault(CONFLICT | dict(x_soft_l2=1), answer)
    for old, new, words in [("0 to 2", "0 to 1", "can be met"), ("x_max[0] at stage 3", "", "no subject")]:
        assert words in fault(CONFLICT, answer._replace(explanation=answer.explanation.replace(old, new)))


def test_a_certificate_that_holds_only_for_small_inputs():
    stuck = dict(A=ONE, B=0 * ONE, R=ONE, horizon=1, x_min=1)
    text = "x_min[0] at stage 1 cannot be met from x0, whatever the inputs."
    answer = Answer("infeasible", np.zeros((2, 2)), -np.ones((2, 1)), np.eye(2, k=-1), text)
    assert fault(stuck, answer) is None
    assert "not by an LP" in fault(stuck | dict(B=1e-7 * ONE), answer)


def test_spoilt_rays():
    answer = answered(FALLING)
    assert "construction" in fault(FALLING, answer, bounded=True)
    for change in (dict(r=[1]), dict(R=1e-9 * ONE), dict(u_max=1e6), dict(B=2 * ONE), dict(x_max=0, x_soft_l1=2)):
        assert "no ray" in fault(FALLING | change, answer)
    assert "but infeasible" in fault(FALLING | dict(C=0 * ONE, g_min=1), answer)


@pytest.mark.parametrize("seed", range(10))
def test_what_is_known_by_construction(seed):
    fields, truth = planted(np.random.default_rng(seed))
    qp = Reference(fields)
    np.testing.assert_allclose(qp.inputs(piqp_with_slacks(qp, 1e-11)[0]), truth.u, atol=1e-3)
    assert least_violation(barely_feasible(np.random.default_rng(seed))[0]) < 1e-10
    assert least_violation(barely_infeasible(np.random.default_rng(seed))[0]) > 1e-10


def test_a_guise_is_the_same_problem():
    for seed in range(20, 40):
        case = case_of(seed)
        assert kkt_residuals(case.plain, case.in_plain_terms(case.solve())).max() < 1e-4


def test_a_false_answer_is_counted_with_its_seed(tmp_path, monkeypatch):
    monkeypatch.setattr(mpcqp.Solution, "costate", property(lambda solution: 1 + solution.x))
    with pytest.raises(SystemExit) as ended:
        main(["soak", "--count", "3", "--first-seed", "22", "--processes", "1", "--out", str(tmp_path)])
    text = (tmp_path / "soak.md").read_text("utf-8")
    assert ended.value.code and "3 false and 0 unsolved of 3" in text and "| 22 23 24 |" in text


@pytest.mark.parametrize(
    ("seeds", "statuses"),
    [
        pytest.param(
            [83012, 156092, 544148, 700030], {"unbounded", "inaccurate", "iteration_limit"}, id="far down a ray"
        ),
        pytest.param([376020, 631520, 862584], {"solved", "inaccurate"}, id="nearly dependent equalities"),
        pytest.param([6002220, 6002225, 6002230, 6002235, 7032395], {"solved", "inaccurate"}, id="a heavy last weight"),
        pytest.param(
            [447933, 180073, 367331],
            {"solved", "infeasible", "inaccurate", "iteration_limit"},
            id="far from the origin",
        ),
        pytest.param([70395330, 70445790, 70731350, 70907870], {"solved"}, id="an interior point far from the origin"),
        pytest.param([70306770], {"unbounded", "inaccurate", "iteration_limit"}, id="an active set far down a ray"),
        pytest.param([439285, 789888], {"infeasible"}, id="a certificate in other units"),
        pytest.param(
            [288822, 347211, 638001], {"infeasible", "inaccurate"}, id="a conflict that huge inputs would escape"
        ),
    ],
)
def test_cases_that_tempt_a_false_answer(seeds, statuses):
    for seed in seeds:
        status, fault = case_of(seed).verdict()
        assert status in statuses and fault is None, seed
