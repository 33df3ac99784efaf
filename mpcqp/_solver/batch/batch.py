"""Many solves in one call. Each is cold and runs on one thread, so the order of work does not matter."""

from __future__ import annotations

import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from queue import SimpleQueue
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._problem.arrays import is_finite, real_array, whole_number
from ..._problem.fields import Sizes, Structure, structure_of
from ..._problem.hints import Data
from ..._problem.problem import Problem, from_parts
from ..._report.progress import ProgressBar
from ..._riccati.layout import ceil_div
from ..memory.planning import plan
from ..settings import Settings, SettingsKeywords, check_problem, check_settings
from ..solution import Solution
from ..solver import Solver
from ..threads import numba_threads
from .runner import TYPICAL_ITERATIONS, BatchRunner

if TYPE_CHECKING:
    from typing_extensions import Unpack

_LARGEST_MESSAGE = 8_000_000  # bytes; Dask warns from 10 MB
_CHUNKS_PER_THREAD = 8  # so that all end at about the same time
# The least and the most. Dask spends about 5 ms on each task, and Ctrl-C waits for the local chunks that are running.
_LOCAL_CHUNK_SECONDS, _REMOTE_CHUNK_SECONDS = (0.0, 0.01), (0.2, 0.5)


class _Chunk(NamedTuple):
    """Problems of one structure, or one problem and the states to start it from."""

    problems: list[Problem]
    x0: np.ndarray | None
    places: Any  # where their solutions go

    def task(self, settings: Settings) -> tuple[Any, ...]:
        """Arguments of `_solve_rows`. Objects would be slow to pickle, and for Dask to hash."""
        structure = self.problems[0]._structure
        data = np.array([problem._data for problem in self.problems])
        return tuple(structure.sizes), sorted(structure.varying), data, self.x0, vars(settings)


def _solve_rows(
    sizes: tuple[int, ...], varying: list[str], data: np.ndarray, x0: np.ndarray | None, settings: dict[str, Any]
) -> tuple[np.ndarray, float]:
    """What another process runs."""
    structure, data = structure_of(Sizes(*sizes), frozenset(varying)), np.require(data, requirements=["C", "ALIGNED"])
    return _solve([from_parts(structure, row, False) for row in data], x0, Settings(**settings), {})


def _solve(
    problems: list[Problem], x0: np.ndarray | None, settings: Settings, runners: dict[int, Any]
) -> tuple[np.ndarray, float]:
    """The flat solutions, and the mean time of a solve. `runners` keeps the last one of each thread."""
    began, count, first = perf_counter(), len(problems if x0 is None else x0), problems[0]
    if settings.is_watched:
        problems = problems if x0 is None else [first.replace(x0=state) for state in x0]
        flat = np.array([Solver(problem, **vars(settings)).solve(False)._flat for problem in problems])
        return flat, (perf_counter() - began) / count
    structure, runner = runners.get(threading.get_ident(), (None, None))
    if structure is not first._structure:
        _, runner = runners[threading.get_ident()] = first._structure, BatchRunner(first, settings)
    flat, began = np.empty((count, runner.flat_size)), perf_counter()
    runner.run(problems, {} if x0 is None else dict(x0=x0[:, None]), 1, flat)
    return flat, (perf_counter() - began) / count


def _outcomes(chunks: list[_Chunk], submit: Callable[[_Chunk], Future[Any]]) -> Generator[tuple[_Chunk, Any]]:
    """Each chunk with its result, or with the exception that took its place, as they end."""
    pending: dict[Future[Any], _Chunk] = {}
    # `as_completed` would wait for ever on a future that is cancelled before a worker sees it.
    ended: SimpleQueue[Future[Any]] = SimpleQueue()
    try:
        for chunk in chunks:
            try:
                future = submit(chunk)
            except Exception as error:
                yield chunk, error
            else:
                pending[future] = chunk
                future.add_done_callback(ended.put)
        while pending:
            future = ended.get()
            outcome = CancelledError() if future.cancelled() else future.exception() or future.result()
            yield pending.pop(future), outcome
    finally:
        for future in pending:
            future.cancel()


def _initial_states(problem: Any, x0: Data) -> np.ndarray:
    if not isinstance(problem, Problem):
        raise ValueError("x0 goes with one Problem; in a sequence, each problem has its own")
    states = np.array(real_array("x0", x0), order="C")
    if states.shape == (0,) or (problem.nx == 1 and states.shape in ((states.size,), (1, states.size))):
        states = states.reshape(-1, problem.nx)
    if states.ndim != 2 or states.shape[1] != problem.nx:
        hint = "; its transpose would fit" if states.ndim == 2 and len(states) == problem.nx else ""
        raise ValueError(f"x0 must have shape (count, {problem.nx}), but has shape {states.shape}{hint}")
    if not is_finite(states):
        raise ValueError(f"x0 must be finite, but its row {np.argmin(np.isfinite(states).all(1))} is not")
    return states


def _checked_problems(problems: Any, settings: Settings) -> list[Problem]:
    if not isinstance(problems, Iterable):
        raise ValueError(f"problems must be a sequence, or one Problem together with x0, but got {problems!r:.60}")
    checked = list(problems)
    for i, problem in enumerate(checked):
        try:
            check_problem(problem, settings)
        except ValueError as error:
            raise ValueError(f"problems[{i}]: {error}") from None
    return checked


def _chunks(problems: list[Problem], x0: np.ndarray | None, size_for: Any) -> list[_Chunk]:
    if x0 is not None:
        size = size_for(problems[0]._structure)
        return [_Chunk(problems, x0[i : i + size], range(len(x0))[i : i + size]) for i in range(0, len(x0), size)]
    alike: dict[Structure, list[int]] = defaultdict(list)
    for i, problem in enumerate(problems):
        alike[problem._structure].append(i)
    chunks = []
    for structure, places in alike.items():
        size = size_for(structure)
        for some in (places[i : i + size] for i in range(0, len(places), size)):
            chunks.append(_Chunk([problems[i] for i in some], None, some))
    return chunks


def solve_batch(
    problems: Problem | Iterable[Problem],
    *,
    x0: Data = None,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **settings: Unpack[SettingsKeywords],
) -> list[Solution]:
    """Solve many problems, or one problem from each row of `x0`, and return the solutions in order.

    The work is spread over `threads` threads, or sent to `executor` in chunks of `chunk_size`.
    A chunk that the executor fails on is solved here, with a warning. All input
    is checked before any work starts, and a problem that cannot be solved gets its own status.
    `progress` is shown on a terminal unless it is False. The settings are those of `Solver`.
    """
    checked = check_settings(settings)
    threads, alone = checked.threads or numba_threads.available(), replace(checked, threads=1)
    states = None if x0 is None else _initial_states(problems, x0)
    listed = _checked_problems(problems if states is None else [problems], alone)
    count = len(listed if states is None else states)
    if not (executor is None or isinstance(executor, Executor)):
        raise ValueError(f"executor must be a concurrent.futures.Executor, but got {type(executor).__name__}")
    asked = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)

    def size_for(structure: Structure) -> int:
        seconds = TYPICAL_ITERATIONS * plan(structure.sizes, alone).seconds_per_iteration
        least, most = (int(limit / seconds) for limit in (_REMOTE_CHUNK_SECONDS if executor else _LOCAL_CHUNK_SECONDS))
        if executor and states is None:
            most = min(most, _LARGEST_MESSAGE // (8 * structure.size))
        balanced = max(least, ceil_div(count, _CHUNKS_PER_THREAD * threads))
        return asked or max(1, min(balanced, most, ceil_div(count, threads)))

    chunks = _chunks(listed, states, size_for)
    solutions: list[Any] = [None] * count
    runners: dict[int, Any] = {}
    threads_here = ThreadPoolExecutor(threads)

    def submit(chunk: _Chunk) -> Future[Any]:
        if executor:
            return executor.submit(_solve_rows, *chunk.task(alone))
        return threads_here.submit(_solve, chunk.problems, chunk.x0, alone, runners)

    with threads_here, ProgressBar("solving", count, progress) as bar, closing(_outcomes(chunks, submit)) as outcomes:
        for chunk, outcome in outcomes:
            if isinstance(outcome, BaseException):
                if executor is None or not isinstance(outcome, Exception):
                    raise outcome
                message = f"the executor failed on a chunk, which is solved here instead: {outcome!r}"
                warnings.warn(message, stacklevel=2)
                outcome = _solve(chunk.problems, chunk.x0, alone, runners)
            (flat, seconds), sizes = outcome, chunk.problems[0]._structure.sizes
            sources: Any = chunk.problems if chunk.x0 is None else [(listed[0], {"x0": x}) for x in chunk.x0]
            for place, row, source in zip(chunk.places, flat, sources, strict=True):
                solutions[place] = Solution(row, sizes, source, seconds)
            bar.advance(len(flat))
    return solutions
