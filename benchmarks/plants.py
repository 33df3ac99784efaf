"""The published plants against the peers: cold, and in closed loop."""

import mpcqp

from .cold import NAMES, lead, race
from .harness import Report, spread
from .loops import report_loops
from .problems import Fields
from .published import PUBLISHED


def _visits(fields: Fields, steps: int) -> list[Fields]:
    """The states of the undisturbed loop, for as long as it is solved. References and gaits do not advance."""
    x, visits = fields["x0"], []
    while len(visits) < steps and (solution := mpcqp.solve(mpcqp.Problem(**fields | dict(x0=x)))).status == "solved":
        visits.append(dict(x0=x))
        x = solution.x[1]
    return visits


def published_plants(report: Report) -> None:
    names = ["helicopter", "quadcopter"] if report.quick else PUBLISHED
    plants = {name: PUBLISHED[name]() for name in names}
    results = {name: race(report, plants[name]) for name in report.each("plants", plants)}
    rows = [[name, plants[name]["horizon"], *row, f"{lead(row):.1f}"] for name, row in results.items()]
    report.table("Published plants, cold: time (KKT error)", ["plant", "N", *NAMES, "lead"], rows)
    report.text(f"The lead over the fastest peer is {spread(map(lead, results.values()))}.")
    visits = {name: _visits(fields, 5 if report.quick else 20) for name, fields in plants.items()}
    loops = {f"{name}, {len(own)} steps": (plants[name], own) for name, own in visits.items() if len(own) > 1}
    report_loops(report, "Published plants in closed loop", loops)
