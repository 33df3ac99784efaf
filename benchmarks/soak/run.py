"""Share the seeds among processes, and report what they find."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from tqdm import tqdm

import mpcqp

from ..harness import Report
from .cases import case_of

_ANSWERS = ("solved", "infeasible", "unbounded")
_CHUNK, _SEEDS_SHOWN = 1000, 8
Outcome = tuple[str, str, str, str | None]
"""Kind, guise, status and fault."""


def _outcomes(seeds: range) -> list[Outcome]:
    outcomes, solver = [], None
    for seed in seeds:
        case = case_of(seed)
        try:
            solver = case.solver(solver)
            verdict = case.verdict(solver.solve(case.warm_start))
        except Exception as error:  # one seed must not lose the rest
            solver, verdict = None, ("raised", f"raised {type(error).__name__}")
        outcomes.append((case.kind, case.guise, *verdict))
    return outcomes


def _all_outcomes(seeds: range, processes: int) -> Iterator[Outcome]:
    chunks = [seeds[start : start + _CHUNK] for start in range(0, len(seeds), _CHUNK)]
    with ProcessPoolExecutor(processes, mp_context=get_context("spawn")) as pool:
        for outcomes in (pool.map if processes > 1 else map)(_outcomes, chunks):
            yield from outcomes


def _list_seeds(report: Report, title: str, groups: dict[tuple[str, ...], list[int]]) -> None:
    rows = [[*key, len(own), " ".join(map(str, own[:_SEEDS_SHOWN]))] for key, own in sorted(groups.items())]
    if rows:
        report.table(title, ["what", "kind", "guise", "count", "first seeds"], rows)


def soak(report: Report, seeds: range, processes: int) -> int:
    """Returns the count of false answers."""
    statuses, false, unsolved = defaultdict(Counter), defaultdict(list), defaultdict(list)
    outcomes = tqdm(_all_outcomes(seeds, processes), "soak", len(seeds), leave=False, disable=None)
    for seed, (kind, guise, status, fault) in zip(seeds, outcomes, strict=True):
        statuses[kind].update([status, "false"] if fault else [status])
        if fault:
            false[fault, kind, guise].append(seed)
        elif status not in _ANSWERS:
            unsolved[status, kind, guise].append(seed)
    total = sum(statuses.values(), Counter())
    columns = [*(status.value for status in mpcqp.Status if status != "time_limit"), "false"]
    rows = [[kind, *(own[name] for name in columns)] for kind, own in [*sorted(statuses.items()), ("all", total)]]
    report.table(f"Statuses of seeds {seeds[0]} to {seeds[-1]}", ["kind", *columns], rows)
    _list_seeds(report, "Unsolved", unsolved)
    _list_seeds(report, "False", false)
    report.text(
        f"{total['false']} false and {sum(map(len, unsolved.values()))} unsolved of {len(seeds)}. "
        "`benchmarks.soak.cases.case_of(seed)` gives a case."
    )
    return total["false"]
