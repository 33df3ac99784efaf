"""A workspace that is built from a blueprint is the one that the records' constructors make."""

import numpy as np
import pytest
from generators import random_problem

import mpcqp
from mpcqp._jit.blueprint import Blueprint
from mpcqp._jit.record import Record, addresses, zeros
from mpcqp._jit.views import Floats, Ints
from mpcqp._solver.memory import workspace
from mpcqp._solver.memory.planning import plan
from mpcqp._solver.settings import Settings

SETTINGS = [dict(engine="serial"), dict(engine="tree", segment_length=2)]


class Leaf(Record):
    whole: Floats
    part: Floats
    nothing: Floats
    weight: float


class Branch(Record):
    leaf: Leaf
    table: Ints


def test_copies_share_what_the_original_shares_and_nothing_with_each_other():
    values = np.arange(5.0)
    leaves = [Leaf(whole=values, part=values[k:], nothing=zeros(0), weight=k) for k in (1, 2)]
    blueprint = Blueprint(Branch(leaf=leaves[0], table=addresses(leaves), leaves=leaves, note="kept"))
    first, second = blueprint.build(), blueprint.build()
    first.leaves[1].part[0] = -1
    first.leaves[0].write("weight", 7)
    assert first.leaf.whole.tolist() == [0, 1, -1, 3, 4] and first.leaf.read("weight") == 7
    assert second.leaf.whole.tolist() == values.tolist() == [0, 1, 2, 3, 4] and second.leaf.read("weight") == 1
    assert first.table.tolist() == [leaf.address for leaf in first.leaves] and first.note == "kept"
    assert first.leaves[1].read("part") == first.leaf.whole.ctypes.data + 16


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_every_address_is_relocated(settings):
    """An address that a constructor hid in a plain integer would differ between two sets of records."""
    structure, settings = mpcqp.Problem(**random_problem(3))._structure, Settings(**settings)
    first, second = (
        Blueprint(workspace.new_job(structure, plan(structure.sizes, settings), settings)) for _ in range(2)
    )
    np.testing.assert_array_equal(first.places, second.places)
    np.testing.assert_array_equal(first.words, second.words)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_same_bits_with_and_without_a_blueprint(settings, monkeypatch):
    problems = [mpcqp.Problem(**random_problem(seed, feasible=seed % 3 > 0)) for seed in range(12)]
    solvers = [mpcqp.Solver(problem, **settings) for problem in problems * 2]
    monkeypatch.setattr(workspace, "_blueprint", lambda *_: None)
    for solver, problem in zip(solvers, problems * 2, strict=True):
        got, expected = solver.solve(), mpcqp.solve(problem, **settings)
        assert (got.status, got.iterations) == (expected.status, expected.iterations)
        np.testing.assert_array_equal(got.u, expected.u)
