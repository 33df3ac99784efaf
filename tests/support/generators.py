"""The random problems of the tests, which the soak shares."""

from benchmarks.generators import random_problem
from benchmarks.modelling import in_other_units

__all__ = ["in_other_units", "random_problem"]
