"""Figures of solutions and simulations."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Series = dict[str, np.ndarray]  # a row for each sample, by such keys as "y", "y_ref", "u_min" and "rate"
Names = dict[str, tuple[str, ...]]  # by "x", "y" and "u"

_NO_MATPLOTLIB = 'plotting needs matplotlib: pip install matplotlib, or install mpcqp\'s "plot" extra'
_MOST_PANELS = 5  # for one kind of signal; more than that share a panel
_MOST_NAMES = 12  # that fit in the legend of a shared panel
_GUIDES = dict(
    measured=dict(label="measured", color="0.65", linestyle="none", marker=".", markersize=3, zorder=1),
    estimate=dict(label="estimate", color="C1", linestyle="-.", linewidth=1.2),
    ref=dict(label="reference", color="k", linestyle="--", linewidth=1.2),
    min=dict(label="limit", color="C3", linestyle=":", linewidth=1.5),
    max=dict(label="limit", color="C3", linestyle=":", linewidth=1.5),
    rate=dict(label="rate limit", color="C2", linestyle="-", linewidth=0.7, alpha=0.6, zorder=1),
)
_REACH = 10  # times a signal's own range. A limit further away would flatten the signal, and is left out.


class _Signals(NamedTuple):
    symbol: str
    values: np.ndarray
    guides: list[tuple[str, np.ndarray]]  # by their kind in _GUIDES, with a row for each step
    held: bool = False  # constant over each sample
    guides_from: int = 0
    names: Sequence[str] = ()

    def name(self, i: int) -> str:
        return self.names[i] if self.names else f"{self.symbol}[{i}]"


def _near(limit: np.ndarray, values: np.ndarray) -> np.ndarray:
    low, high = values.min(), values.max()
    # No limit can flatten a signal that hardly moves, so all are shown.
    reach = _REACH * (high - low) if high - low > 1e-6 * max(-low, high) else np.inf
    return np.where(np.isfinite(limit) & (limit >= low - reach) & (limit <= high + reach), limit, np.nan)


def _draw(axes: Any, t: np.ndarray, signals: _Signals, columns: list[int]) -> None:
    from matplotlib import colormaps
    from matplotlib.lines import Line2D

    def steps(values: np.ndarray, **style: Any) -> None:
        axes.step(t, np.r_[values, values[-1:]][: len(t)], where="post", **style)

    count = len(columns)
    colours = [f"C{i}" for i in range(count)] if count <= 10 else colormaps["turbo"](np.linspace(0.05, 0.95, count))
    alone = count == 1
    entries: list[tuple[str, Any]] = []
    styles: dict[Any, Any] = {}
    for i, colour in zip(columns, colours, strict=True):
        if signals.held:
            steps(signals.values[:, i], color=colour)
        else:
            axes.plot(t, signals.values[:, i], color=colour)
        entries += [(signals.name(i), axes.lines[-1])] * (1 < count <= _MOST_NAMES)
        for kind, guide in signals.guides:
            line = _near(guide[:, i], signals.values[:, columns]) if kind in ("min", "max", "rate") else guide[:, i]
            if np.isfinite(line).any():
                style = _GUIDES[kind] if alone else _GUIDES[kind] | dict(color=colour)
                if kind in ("measured", "estimate"):
                    axes.plot(t[:-1], line, **style)
                elif signals.guides_from:
                    axes.plot(t[1:], line, drawstyle="steps-mid", **style)
                else:
                    steps(line, **style)
                styles[style["label"]] = style if alone else style | dict(color="0.3")
    entries += [(label, Line2D([], [], **style)) for label, style in styles.items()]
    # Names are plain text: to matplotlib, "$" would start a formula and "_" would hide an entry.
    axes.set_ylabel(textwrap.fill(signals.name(columns[0]), 18) if alone else signals.symbol, parse_math=False)
    axes.grid(alpha=0.3)
    axes.ticklabel_format(axis="y", useOffset=False)
    if entries:
        names, lines = zip(*entries, strict=True)
        place = dict(loc="center left", bbox_to_anchor=(1, 0.5))
        legend = axes.legend(lines, ["-"] * len(lines), **place, fontsize="small", frameon=False)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, parse_math=False)


def _figure(t: np.ndarray, time_label: str, kinds: list[_Signals]) -> Figure:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(_NO_MATPLOTLIB) from None
    panels = []
    for signals in kinds:
        columns = list(range(signals.values.shape[1]))
        panels += [(signals, [i]) for i in columns] if len(columns) <= _MOST_PANELS else [(signals, columns)]
    heights = [1.3 if len(columns) == 1 else 3.2 for _, columns in panels]
    figure = plt.figure(figsize=(8, 0.8 + sum(heights)), layout="constrained")
    figure.subplots(len(panels), sharex=True, height_ratios=heights)
    for axes, (signals, columns) in zip(figure.axes, panels, strict=True):
        _draw(axes, t, signals, columns)
    figure.axes[-1].set_xlabel(time_label)
    return figure


def plot_solution(problem: Problem, x: np.ndarray, u: np.ndarray, g: np.ndarray, status: str) -> Figure:
    def bounds(prefix: str) -> list[tuple[str, np.ndarray]]:
        return [(side, problem._stagewise(f"{prefix}_{side}")) for side in ("min", "max")]

    kinds = [_Signals("x", x, bounds("x"), guides_from=1), _Signals("g", g, bounds("g"), held=True)]
    figure = _figure(np.arange(len(x)), "stage", [*kinds, _Signals("u", u, bounds("u"), held=True)])
    if status != "solved":
        figure.suptitle(f"not solved: {status}", color="C3")
    return figure


def plot_simulation(t: np.ndarray, series: Series, names: Names, solved: list[bool], timed: bool) -> Figure:
    if not solved:
        raise ValueError("this simulation has no steps to plot")

    def guides(prefix: str) -> list[tuple[str, np.ndarray]]:
        lines = [(kind, series.get(f"{prefix}_{kind}")) for kind in _GUIDES]
        return [(kind, line) for kind, line in lines if line is not None and np.isfinite(line).any()]

    def signals(prefix: str, lines: list[tuple[str, np.ndarray]]) -> _Signals:
        return _Signals(prefix, series[prefix], lines, prefix == "u", names=names.get(prefix, ()))

    # A rate limit is drawn as how far the input could have gone from the one before, within its own limits.
    x, y, lines = series["x"], series["y"], guides("u")
    for _, rate in guides("rate"):
        reach = np.where(np.isfinite(rate), series["u"] - series["rate"] + rate, np.nan)
        for side, is_beyond in (("u_min", np.less), ("u_max", np.greater)):
            reach = np.where(is_beyond(reach, limit := series.get(side, np.nan)), limit, reach)
        lines.append(("rate", reach))
    inputs = signals("u", lines)
    if x.shape == y.shape and np.allclose(x, y, rtol=1e-12, atol=0):
        kinds = [signals("x", guides("y") + [guide for guide in guides("x") if guide[0] != "estimate"]), inputs]
    else:
        kinds = [signals("y", guides("y")), *[signals("x", guides("x"))] * bool(guides("x")), inputs]
    if (prices := series.get("u_price")) is not None:
        shown = np.flatnonzero(prices.any(0)).tolist()
        labels = [f"price of {inputs.name(j)}" for j in shown]
        if prices.shape[1] > 1 and (prices == prices[:, :1]).all():
            shown, labels = [0], ["price"]
        kinds.append(_Signals("price", prices[:, shown], [], held=True, names=labels))
    figure = _figure(t, "time (s)" if timed else "sample", kinds)
    for k in np.flatnonzero(np.logical_not(solved)):
        for axes in figure.axes:
            axes.axvspan(t[k], t[k + 1], color="C6", alpha=0.2, linewidth=0)
    if not all(solved):
        figure.suptitle("shaded: not solved", color="C3")
    return figure
