"""Seeded families from many fields, in their own units: `family(rng)` gives the keywords of a `Problem`.

The models are textbook ones with plausible figures. They were written before any solver saw them, and are not to be
adjusted to suit one. A few draws are infeasible.
"""

from .machines import converter, crane, levitation, motor, platoon, ship, walking, wind_turbine
from .operations import dispatch, portfolio, ramp_metering, reservoirs, supply_chain
from .processes import anaesthesia, building, greenhouse, tanks

_MACHINES = converter, crane, levitation, motor, platoon, ship, walking, wind_turbine
_OPERATIONS = dispatch, portfolio, ramp_metering, reservoirs, supply_chain
_PROCESSES = anaesthesia, building, greenhouse, tanks
APPLICATIONS = {family.__name__: family for family in (*_MACHINES, *_OPERATIONS, *_PROCESSES)}
