"""What editors and type checkers see."""

import inspect
import re
from pathlib import Path

import pytest

import mpcqp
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
"""


def test_the_typed_keywords_are_the_real_ones():
    assert SettingsKeywords.__annotations__ == Settings.__annotations__
    assert {*FieldKeywords.__annotations__} == {"horizon", *FIELDS}
    assert {*inspect.signature(mpcqp.Problem).parameters} == {"horizon", "unknown", *FIELDS}


@pytest.mark.slow
def test_mypy_catches_wrong_keywords(monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(__file__).parents[1])
    report = mypy.run(["--config-file=", "--follow-imports=silent", "-c", PROGRAM])[0]
    assert re.findall(r"<string>:(\d+): error", report) == ["5", "6", "7", "8", "9", "10"], report


def test_repr_of_a_solver():
    solver = mpcqp.Solver(mpcqp.Problem(1, 1, horizon=3), tol=1e-6)
    solver.update(u_max=1)
    assert repr(solver) == "<Solver: horizon 3, nx 1, nu 1, u_max; serial engine on 1 thread, tol=1e-06>"
