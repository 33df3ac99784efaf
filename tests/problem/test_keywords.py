"""Hints for unknown keywords."""

import pytest

import mpcqp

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
