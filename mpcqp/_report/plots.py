"""Figures of solutions and simulations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 5  # for one kind of signal; more than that share a panel


class _Signals(NamedTuple):
    symbol: str
    values: np.ndarray
    guides: dict[str, np.ndarray]  # "min", "max" and "ref", with a row for each step
    held: bool = False  # constant over each sample
    guides_from: int = 0


def _draw(axes: Any, t: np.ndarray, signals: _Signals, columns: list[int]) -> None:
    def steps(values: np.ndarray, **style: Any) -> None:
        axes.step(t, np.r_[values, values[-1:]], where="post", **style)

    alone = len(columns) == 1
    for i in columns:
        values, colour = signals.values[:, i], f"C{0 if alone else i % 10}"
        label = None if alone else f"{signals.symbol}[{i}]"
        if signals.held:
            steps(values, color=colour, label=label)
        else:
            axes.plot(t, values, color=colour, label=label)
        reach = 10 * np.abs(signals.values[:, columns]).max()
        for kind, guide in signals.guides.items():
            # A limit far beyond the signal would flatten it.
            line = np.where((np.abs(guide[:, i]) <= (reach or 1e20)) | (kind == "ref"), guide[:, i], np.nan)
            if np.isfinite(line).any():
                dashes, own, name = ("--", "k", "reference") if kind == "ref" else (":", "C3", "limit")
                style = dict(
                    linestyle=dashes, color=own if alone else colour, linewidth=1.2, label=name if alone else None
                )
                if signals.guides_from:
                    axes.plot(t[1:], line, drawstyle="steps-mid", **style)
                else:
                    steps(line, **style)
    axes.set_ylabel(f"{signals.symbol}[{columns[0]}]" if alone else signals.symbol)
    axes.grid(alpha=0.3)
    entries = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    if 0 < len(entries) <= 12:
        axes.legend(
            entries.values(), entries, loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False
        )


def _figure(t: np.ndarray, time_label: str, kinds: list[_Signals]) -> Figure:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            'plotting needs matplotlib: pip install matplotlib, or install mpcqp\'s "plot" extra'
        ) from None
    panels = []
    for signals in kinds:
        columns = list(range(signals.values.shape[1]))
        panels += [(signals, [i]) for i in columns] if len(columns) <= _MOST_PANELS else [(signals, columns)]
    heights = [1.3 if len(columns) == 1 else 2.6 for _, columns in panels]
    figure, axes = plt.subplots(
        len(panels),
        sharex=True,
        squeeze=False,
        height_ratios=heights,
        figsize=(8, 0.8 + sum(heights)),
        layout="constrained",
    )
    for panel, (signals, columns) in zip(axes[:, 0], panels, strict=True):
        _draw(panel, t, signals, columns)
    axes[-1, 0].set_xlabel(time_label)
    return figure


def plot_solution(problem: Problem, x: np.ndarray, u: np.ndarray, status: str) -> Figure:
    def bounds(prefix: str) -> dict[str, np.ndarray]:
        return {side: problem._stagewise(f"{prefix}_{side}") for side in ("min", "max")}

    rows = np.einsum("tij,tj->ti", problem._stagewise("C"), x[:-1]) + np.einsum(
        "tij,tj->ti", problem._stagewise("D"), u
    )
    kinds = [_Signals("x", x, bounds("x"), guides_from=1), _Signals("g", rows, bounds("g"), held=True)]
    figure = _figure(np.arange(len(x)), "stage", [*kinds, _Signals("u", u, bounds("u"), held=True)])
    if status != "solved":
        figure.suptitle(f"not solved: {status}", color="C3")
    return figure


def plot_simulation(
    t: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    u: np.ndarray,
    solved: list[bool],
    drawn: dict[str, np.ndarray],
    timed: bool,
) -> Figure:
    if len(u) == 0:
        raise ValueError("this simulation has no steps to plot")

    def guides(prefix: str) -> dict[str, np.ndarray]:
        lines = {kind: drawn.get(f"{prefix}_{kind}") for kind in ("min", "max", "ref")}
        return {kind: line for kind, line in lines.items() if line is not None and np.isfinite(line).any()}

    outputs_are_states = np.array_equal(x, y)
    kinds = [_Signals("x", x, guides("y") | guides("x"))] if outputs_are_states else [_Signals("y", y, guides("y"))]
    if guides("x") and not outputs_are_states:
        kinds.append(_Signals("x", x, guides("x")))
    kinds.append(_Signals("u", u, guides("u"), held=True))
    figure = _figure(t, "time (s)" if timed else "sample", kinds)
    for k in np.flatnonzero(np.logical_not(solved)):
        figure.axes[-1].axvspan(t[k], t[k + 1], color="C3", alpha=0.2, linewidth=0)
    return figure
