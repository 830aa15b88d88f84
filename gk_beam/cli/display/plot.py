"""The picture of a profile."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from gk_beam.cli.display import table
from gk_beam.sketches.settings import Settings

_INCHES = (11, 4.8)
_GREY = "0.4"
_FEW_DECADES = 300  # an axis that spans less than this factor needs labels between the powers of ten


def draw(
    records: Sequence[dict[str, Any]], settings: Settings, title: str, unit: str, plateau: tuple[float, float] | None
) -> Figure:
    figure = Figure(figsize=_INCHES, layout="constrained")
    left, right = figure.subplots(1, 2)
    sigmas, n = [record["sigma"] for record in records], records[0]["n"]
    figure.suptitle(f"{title}: {table.number(n)} points", parse_math=False, fontweight="bold")

    _curve(left, sigmas, [record["diversity_index"] for record in records], "diversity index")
    for order in records[0].get("diversity", {}):
        if order != "0":
            _curve(left, sigmas, [record["diversity"][order] for record in records], f"diversity of order {order}")
    left.set(title="How many really different points are there?", ylabel="different points")
    if plateau:
        label = f"levels off: about {plateau[1]:,.0f} clusters"
        left.axhline(plateau[1], color=_GREY, linestyle="--", linewidth=1, label=label)

    _curve(right, sigmas, [record["m1"] for record in records], "on average (M1 / n)", n)
    for p in settings.moments:
        _curve(right, sigmas, [record[f"m{p}"] for record in records], f"stressing hot spots (from M{p})", n, p)
    right.set(title="How many points are like each one?", ylabel="points alike, itself included")

    for axes in (left, right):
        axes.set(xscale="log", yscale="log")
        axes.set_xlabel(f"sigma: points this close count as alike{unit}", parse_math=False)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: table.length(value, geo=settings.geo)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: table.number(value)))
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            if high < _FEW_DECADES * low:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    figure.supxlabel(
        f"Bands are {table.confidence(settings)} intervals, often thinner than the line. "
        "A flat stretch in the middle of the left curve is a natural number of clusters.",
        fontsize="small",
        color=_GREY,
    )
    return figure


def _curve(
    axes: Any, sigmas: Sequence[float], estimates: Sequence[dict[str, Any]], label: str, n: float = 1, p: int = 1
) -> None:
    """Draws (estimate / n) ** (1 / p), which puts every moment on the scale of a density."""
    value, lower, upper = (
        [float("nan") if found[name] is None else (found[name] / n) ** (1 / p) for found in estimates]
        for name in ("value", "lower", "upper")
    )
    (line,) = axes.plot(sigmas, value, marker="o", markersize=4, label=label)
    axes.fill_between(sigmas, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
