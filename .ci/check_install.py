"""Run by .ci/run in an environment that holds only the installed package and its dependencies."""

import sys
from importlib.metadata import distributions
from pathlib import Path

import mpcqp

package = Path(mpcqp.__file__).parent
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()
installed = {distribution.name for distribution in distributions()} - {"pip", "setuptools"}
assert installed == {"mpcqp", "numpy", "scipy", "numba", "llvmlite"}, installed

solution = mpcqp.solve(mpcqp.Problem(1, 1, 1, 1, horizon=3000, x0=3, u_min=-1, x_min=0.5))
assert solution.status == "solved" and solution.u[0, 0] == -1 and abs(solution.x[-1, 0] - 0.5) < 1e-9, solution
print(f"mpcqp {mpcqp.__version__} installs and solves")
