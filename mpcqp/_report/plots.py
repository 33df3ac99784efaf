"""Figures of solutions and simulations."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


def _colours(count: int) -> list[Any]:
    from matplotlib import colormaps

    return [f"C{i}" for i in range(count)] if count <= 10 else list(colormaps["turbo"](np.linspace(0.05, 0.95, count)))


def _near(limit: np.ndarray, values: np.ndarray) -> np.ndarray:
    low, high = values.min(), values.max()
    # A signal that hardly moves has no range to lose.
    reach = _REACH * (high - low) if high - low > 1e-6 * max(-low, high) else np.inf
    return np.where(np.isfinite(limit) & (limit >= low - reach) & (limit <= high + reach), limit, np.nan)


def _draw(axes: Any, t: np.ndarray, signals: _Signals, columns: list[int]) -> None:
    def steps(values: np.ndarray, **style: Any) -> None:
        axes.step(t, np.r_[values, values[-1:]][: len(t)], where="post", **style)

    from matplotlib.lines import Line2D

    alone = len(columns) == 1
    entries: list[tuple[str, Any]] = []
    styles: dict[Any, Any] = {}
    for i, colour in zip(columns, _colours(len(columns)), strict=True):
        if signals.held:
            steps(signals.values[:, i], color=colour)
        else:
            axes.plot(t, signals.values[:, i], color=colour)
        entries += [(signals.name(i), axes.lines[-1])] * (1 < len(columns) <= _MOST_NAMES)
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
        raise ImportError(
            'plotting needs matplotlib: pip install matplotlib, or install mpcqp\'s "plot" extra'
        ) from None
    panels = []
    for signals in kinds:
        columns = list(range(signals.values.shape[1]))
        panels += [(signals, [i]) for i in columns] if len(columns) <= _MOST_PANELS else [(signals, columns)]
    heights = [1.3 if len(columns) == 1 else 3.2 for _, columns in panels]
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


def plot_solution(problem: Problem, x: np.ndarray, u: np.ndarray, g: np.ndarray, status: str) -> Figure:
    def bounds(prefix: str) -> list[tuple[str, np.ndarray]]:
        return [(side, problem._stagewise(f"{prefix}_{side}")) for side in ("min", "max")]

    kinds = [_Signals("x", x, bounds("x"), guides_from=1), _Signals("g", g, bounds("g"), held=True)]
    figure = _figure(np.arange(len(x)), "stage", [*kinds, _Signals("u", u, bounds("u"), held=True)])
    if status != "solved":
        figure.suptitle(f"not solved: {status}", color="C3")
    return figure


def plot_simulation(
    t: np.ndarray,
    values: dict[str, np.ndarray],
    names: dict[str, tuple[str, ...]],
    solved: list[bool],
    drawn: dict[str, np.ndarray],
    timed: bool,
) -> Figure:
    """`values` and `names` go by "x", "y" and "u". `drawn` has the rest, by such keys as "y_ref" and "rate"."""
    if not solved:
        raise ValueError("this simulation has no steps to plot")

    def guides(prefix: str) -> list[tuple[str, np.ndarray]]:
        lines = [(kind, drawn.get(f"{prefix}_{kind}")) for kind in _GUIDES]
        return [(kind, line) for kind, line in lines if line is not None and np.isfinite(line).any()]

    def signals(prefix: str, lines: list[tuple[str, np.ndarray]]) -> _Signals:
        return _Signals(prefix, values[prefix], lines, prefix == "u", names=names.get(prefix, ()))

    # A rate limit is drawn as how far the input could have gone from the one before, within its own limits.
    x, y, lines = values["x"], values["y"], guides("u")
    for _, rate in guides("rate"):
        reach = np.where(np.isfinite(rate), values["u"] - drawn["rate"] + rate, np.nan)
        for side, is_beyond in (("u_min", np.less), ("u_max", np.greater)):
            reach = np.where(is_beyond(reach, limit := drawn.get(side, np.nan)), limit, reach)
        lines.append(("rate", reach))
    inputs = signals("u", lines)
    if x.shape == y.shape and np.allclose(x, y, rtol=1e-12, atol=0):
        kinds = [signals("x", guides("y") + [guide for guide in guides("x") if guide[0] != "estimate"]), inputs]
    else:
        kinds = [signals("y", guides("y")), *[signals("x", guides("x"))] * bool(guides("x")), inputs]
    labels = np.array([inputs.name(j) for j in range(values["u"].shape[1])])
    if "u_price" in drawn:
        prices = drawn["u_price"]
        if len(labels) > 1 and (prices == prices[:, :1]).all():
            kinds.append(_Signals("price", prices[:, :1], [], True, names=["price"]))
        else:
            shown = prices.any(0)
            kinds.append(_Signals("price", prices[:, shown], [], True, names=[f"price of {n}" for n in labels[shown]]))
    figure = _figure(t, "time (s)" if timed else "sample", kinds)
    for k in np.flatnonzero(np.logical_not(solved)):
        for axes in figure.axes:
            axes.axvspan(t[k], t[k + 1], color="C6", alpha=0.2, linewidth=0)
    if not all(solved):
        figure.suptitle("shaded: not solved", color="C3")
    return figure
