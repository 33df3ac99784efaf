"""Hints for unknown keywords."""

import pytest

import mpcqp
from mpcqp._control.design.design import KEYWORDS
from mpcqp._problem.keywords import _HOMES
from mpcqp._solver.settings import NAMES

SCALAR = dict(A=1, B=1, Q=1, R=1, horizon=2)


@pytest.mark.parametrize(
    ("call", "word", "advice"),
    [
        (mpcqp.Controller, "du_max", "did you mean 'rate_max'"),
        (mpcqp.Controller, "Dumin", "did you mean 'rate_min'"),
        (mpcqp.Controller, "r", "did you mean 'y_ref'"),
        (mpcqp.Controller, "Np", "did you mean 'horizon'"),
        (mpcqp.Controller, "Ts", "did you mean 'dt'"),
        (mpcqp.Controller, "lbx", "did you mean 'x_min'"),
        (mpcqp.Controller, "g_max", "did you mean 'y_max'"),
        (mpcqp.Controller, "rate_mxa", "did you mean 'rate_max'"),
        (mpcqp.Controller, "InputDelay", r"'delay' is a keyword of mpcqp.Plant"),
        (mpcqp.Controller, "z_max", "expected one of"),
        (mpcqp.Problem, "y_max", "did you mean 'g_max'"),
        (mpcqp.Problem, "du_max", "'rate_max' is a keyword of mpcqp.Controller"),
        (mpcqp.Problem, "Qf", "did you mean 'QN'"),
    ],
)
def test_hints_know_the_words_of_other_packages(call, word, advice):
    with pytest.raises(TypeError, match=advice):
        call(**SCALAR, **{word: 1})


CALLS = dict(
    Controller=lambda **given: mpcqp.Controller(**SCALAR, **given),
    Problem=lambda **given: mpcqp.Problem(**SCALAR, **given),
    update=lambda **given: mpcqp.Controller(**SCALAR).update(**given),
    step=lambda **given: mpcqp.Controller(**SCALAR)(0, **given),
    solver_update=lambda **given: mpcqp.Solver(mpcqp.Problem(**SCALAR)).update(**given),
)


@pytest.mark.parametrize(
    ("calls", "words", "advice"),
    [
        ("Controller update step", "c", "did you mean 'd'"),
        ("Problem solver_update", "d", "did you mean 'c'"),
        ("Controller update", "q qN", "linear cost of the states from 'x_ref'"),
        ("Controller update", "r", "'y_ref'.* or 'u_price'"),
        ("Controller update", "S", "no cross weight"),
        ("Controller update", "x0", r"controller\(x\)"),
        ("Controller update", "g_soft_l1", "did you mean 'y_soft_l1'"),
        ("Problem", "y_soft_l2", "did you mean 'g_soft_l2'"),
        ("Problem", "u_price", "did you mean 'r'"),
        ("Controller update Problem", "rate_soft_l1 rate_soft_l2 u_soft_l1 du_soft gN_soft_l1", "always hard"),
        ("update step", "horizon Np horizn", "'horizon' is a keyword of .*make a new one"),
        ("update solver_update", "tol max_iter method time_limit on_failure", "make a new one"),
        ("update", "u_last", "each call"),
        ("update", "delay x_op", "mpcqp.Plant"),
        ("step", "Q R_rate x_soft_l1 blocks", "Controller.update"),
        ("Problem", "u_l1 dt E", "keyword of mpcqp.Controller"),
    ],
)
def test_a_keyword_of_another_call_is_no_typing_error(calls, words, advice):
    for call in calls.split():
        for word in words.split():
            with pytest.raises(TypeError, match=advice):
                CALLS[call](**{word: 1})


def test_the_hints_know_every_keyword():
    assert {name for name, homes in _HOMES.items() if "Controller.update" in str(homes)} == {*KEYWORDS}
    assert {name for name, homes in _HOMES.items() if "mpcqp.Solver" in str(homes)} == {*NAMES}
