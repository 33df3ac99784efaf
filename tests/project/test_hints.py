"""What editors and type checkers see."""

import inspect
import re
from pathlib import Path

import pytest

import mpcqp
from mpcqp._control.design.design import KEYWORDS
from mpcqp._control.design.signals import CHANNELS
from mpcqp._control.hints import SignalKeywords, UpdateKeywords
from mpcqp._problem.fields import FIELDS
from mpcqp._problem.hints import FieldKeywords
from mpcqp._solver.settings import Settings, SettingsKeywords

PROGRAM = """\
import mpcqp
problem = mpcqp.Problem(1, 1, horizon=3, u_min=-1).replace(Q=1)
solver = mpcqp.Solver(problem, tol=1e-6, engine="tree")
solver.update(x0=[1], u_max=None)
mpcqp.Problem(1, 1, horizon=3, umin=-1)
problem.replace(umin=-1)
solver.update(x_0=[1])
mpcqp.Solver(problem, maxiter=3)
mpcqp.solve(problem, method="simplex")
mpcqp.solve_batch([problem], tolerance=1e-6)
controller = mpcqp.Controller(mpcqp.Plant(1, 1, delay=2), horizon=3, blocks=[1], observer=mpcqp.Kalman(), tol=1e-6)
mpcqp.Controller(1, 1, horizon=3, du_max=1)
mpcqp.Plant(1, 1, dead_time=1)
controller(y=1, r=1)
controller.update(horizon=4)
mpcqp.simulate(controller, None, 5, yref=1)
"""


def test_the_typed_keywords_are_the_real_ones():
    assert SettingsKeywords.__annotations__ == Settings.__annotations__
    assert {*FieldKeywords.__annotations__} == {"horizon", *FIELDS}
    assert {*UpdateKeywords.__annotations__} == {*KEYWORDS} and {*SignalKeywords.__annotations__} == {*CHANNELS}
    assert {*inspect.signature(mpcqp.Problem).parameters} == {"horizon", "unknown", *FIELDS}


@pytest.mark.slow
def test_mypy_catches_wrong_keywords(monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(__file__).parents[2])
    report = mypy.run(["--config-file=", "--follow-imports=silent", "-c", PROGRAM])[0]
    assert re.findall(r"<string>:(\d+): error", report) == [str(line) for line in range(5, 17) if line != 11], report


def test_repr_of_a_solver():
    solver = mpcqp.Solver(mpcqp.Problem(1, 1, horizon=3), tol=1e-6)
    solver.update(u_max=1)
    assert repr(solver) == "<Solver: horizon 3, nx 1, nu 1, u_max; serial engine on 1 thread, tol=1e-06>"
