"""Timing, tables and figures."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from scipy.stats import gmean
from tqdm import tqdm

Item = TypeVar("Item")
_SLOW = 0.25  # seconds; a run this long is timed once


def spread(leads: Iterable[float]) -> str:
    values = list(leads)
    mean, median, least = gmean(values), np.median(values), min(values)
    return f"{mean:.1f} in the geometric mean, {median:.1f} in the median and {least:.1f} at worst"


def seconds(run: Callable[[], Any]) -> float:
    began = perf_counter()
    run()
    return perf_counter() - began


def duration(value: float) -> str:
    if not np.isfinite(value):
        return "failed"
    scale, unit = (1e6, "µs") if value < 1e-3 else (1e3, "ms") if value < 1 else (1, "s")
    return f"{float(f'{value * scale:.3g}'):g} {unit}"


@dataclass
class Report:
    folder: Path
    quick: bool
    lines: list[str] = field(default_factory=list)
    file: str = "results.md"

    def medians(self, runs: Sequence[Callable[[], Any]]) -> np.ndarray:
        """The median time of each run. They take turns in short bursts, so that drift hits all alike."""
        samples: list[list[float]] = [[] for _ in runs]
        for _ in range(1 if self.quick else 5):
            for run, own in zip(runs, samples, strict=True):
                end = perf_counter() + 0.02
                while perf_counter() < end and not (own and own[0] > _SLOW):
                    own.append(seconds(run))
        return np.array([np.median(own) for own in samples])

    def each(self, label: str, cases: Iterable[Item]) -> Iterable[Item]:
        return tqdm(list(cases), desc=label, leave=False, disable=None)

    def text(self, paragraph: str) -> None:
        self.lines += [paragraph, ""]
        print(paragraph, end="\n\n", flush=True)
        (self.folder / self.file).write_text("\n".join(self.lines), "utf-8")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        body = [header, ["---"] * len(header), *rows]
        self.text(f"## {title}\n\n" + "\n".join(f"| {' | '.join(map(str, row))} |" for row in body))

    def figure(self, name: str, figure: Any) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=100)
        self.text(f"![{name}]({name}.png)")
