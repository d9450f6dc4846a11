"""A result's plots, as Matplotlib figures that pyplot knows nothing about."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dml4ssi.arrays import Floats
from dml4ssi.errors import InputError, suggestion
from dml4ssi.inference.result import Estimate, Result
from dml4ssi.log.ranges import MISSING
from dml4ssi.report import canvas, digits, wording
from dml4ssi.report.canvas import BLUE, GREY, ORANGE, TEXT_SIZE, numbers
from dml4ssi.report.lettering import literal
from dml4ssi.report.zones import coins_caption, plot_zones

_NUMBER = r"-?[0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?"
_ORDERED = re.compile(rf"(under |from |{_NUMBER} to )?{_NUMBER}")


@dataclass(frozen=True)
class Kind:
    """One kind of plot: when it can be drawn, how, and what to tell the reader about it."""

    has_data: Callable[[Result], object]
    draw: Callable[[Result], Figure]
    caption: str
    alt: str


def plot(result: Result, kind: str) -> Figure:
    """Draw one plot of the result."""
    available = available_kinds(result)
    if kind in available:
        return KINDS[kind].draw(result)
    if isinstance(kind, str) and kind in KINDS:
        problem = f"This result has no data for the {kind!r} plot."
    else:
        problem = f"There is no plot called {kind!r}.{suggestion(str(kind), available)}"
    if available:
        raise InputError(f"{problem} This result can draw {', '.join(map(repr, available))}.")
    raise InputError(
        f"{problem} This result can draw none: baseline estimators, and results stored "
        "without arrays=True, do not keep the data behind the plots."
    )


def available_kinds(result: Result) -> list[str]:
    """The kinds of plot that this result has the data for."""
    return [name for name, kind in KINDS.items() if kind.has_data(result)]


def caption(result: Result, kind: str) -> str:
    if kind == "running" and result.look is not None:
        return "The bars are the looks, as today's fit sees them. They hold all together."
    if kind == "zones":
        return f"{KINDS[kind].caption} {coins_caption(result)}".strip()
    return KINDS[kind].caption


def _timeline_lines(result: Result) -> list[tuple[str, Sequence[float | None], str]]:
    """The title, the values and the colour of each panel that has any values."""
    series = result.series.get("timeline") or {}
    states = series.get("state") or {}
    name = str(result.outcome) if result.metric == "quantile" else wording.outcome_name(result)
    lines = [
        (name, series.get("outcome", ()), BLUE),
        *((f"state: {state}", values, GREY) for state, values in states.items()),
        ("share treated", series.get("treated", ()), ORANGE),
    ]
    return [(title, values, colour) for title, values, colour in lines if values]


def _timeline(result: Result) -> Figure:
    lines = _timeline_lines(result)
    figure, stack = canvas.panels(len(lines), height=max(3.0, 0.6 + 1.05 * len(lines)))
    x = canvas.progress_axis(stack[-1], result.series["timeline"])
    for axes, (name, values, colour) in zip(stack, lines, strict=True):
        _line(axes, x, numbers(values), colour)
        canvas.set_title(axes, name)
    if result.series["timeline"].get("treated"):
        stack[-1].set_ylim(-0.08, 1.08)
    return figure


def _running(result: Result) -> Figure:
    series = result.series["running"]
    figure, (axes,) = canvas.panels()
    x = canvas.progress_axis(axes, series)
    estimate, lower, upper = (numbers(series[key]) for key in ("estimate", "ci_lower", "ci_upper"))
    axes.fill_between(x, lower, upper, color=BLUE, alpha=0.18, linewidth=0)
    _line(axes, x, estimate, BLUE)
    axes.axhline(0, color=GREY, linewidth=1)
    if looks := series.get("looks"):
        axes.vlines(x[looks], lower[looks], upper[looks], color=BLUE, alpha=0.6, linewidth=1.2)
        axes.plot(x[looks], estimate[looks], ".", color=BLUE)
    # The first intervals are wide enough to flatten the rest, so they do not set the scale.
    settled = np.stack([estimate, lower, upper])[:, len(x) // 10 :]
    low, high = np.nanmin(settled, initial=0), np.nanmax(settled, initial=0)
    if high > low:
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    band = "band for all looks" if looks else "interval"
    canvas.set_title(axes, f"estimate so far, {digits.percent(result.level)} {band}")
    return figure


def _overlap(result: Result) -> Figure:
    series = result.series["overlap"]
    figure, (axes,) = canvas.panels()
    treated, control = (np.nan_to_num(numbers(series[arm])) for arm in ("treated", "control"))
    axes.stairs(treated, series["edges"], fill=True, color=ORANGE)
    axes.stairs(-control, series["edges"], fill=True, color=BLUE)
    axes.axhline(0, color=GREY, linewidth=1)
    limit = 1.35 * max(treated.max(), control.max(), 1)
    axes.set(xlim=(0, 1), ylim=(-limit, limit))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    axes.yaxis.set_major_formatter(lambda count, _: f"{abs(count):,.0f}")
    for arm, height, colour in (("treated", 0.94, ORANGE), ("control", 0.06, BLUE)):
        axes.text(
            0.02, height, arm, transform=axes.transAxes, va="center", color=colour, size=TEXT_SIZE
        )
    canvas.set_title(axes, f"{wording.units(result)[1]} in each arm")
    canvas.set_x_label(axes, series.get("label") or "probability of treatment")
    return figure


def _autocorrelation(result: Result) -> Figure:
    series = result.series["autocorrelation"]
    figure, (axes,) = canvas.panels()
    lag, value = numbers(series["lag"]), numbers(series["value"])
    axes.axhline(0, color=GREY, linewidth=1)
    axes.plot(lag[lag > 0], value[lag > 0], "o-", color=BLUE, markersize=3.5, linewidth=1.3)
    axes.set_xlim(0.8, 1.25 * float(np.nanmax(lag, initial=10)))
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -0.1), max(high, 0.2))  # so that noise looks like noise
    canvas.set_title(axes, "autocorrelation of the scores")
    canvas.set_x_label(axes, f"lag, in {wording.units(result)[1]}")
    return figure


def _comparison(result: Result) -> Figure:
    rows: list[tuple[str, Result | Estimate, str]] = [
        (f"This analysis ({result.estimator})", result, BLUE),
        *((other.name, other, GREY) for other in result.comparisons),
    ]
    figure, (axes,) = canvas.panels(height=max(3.0, 0.8 + 0.55 * len(rows)))
    axes.axvline(0, color=GREY, linewidth=1, alpha=0.5)
    for y, (name, row, colour) in enumerate(rows):
        axes.plot(numbers([row.ci_lower, row.ci_upper]), [y, y], color=colour, linewidth=2.5)
        axes.plot(numbers([row.estimate]), [y], "o", color=colour, markersize=7)
        drawn, properties = literal(name, canvas.LINE_CELLS + 10)
        label = axes.text(0, y - 0.2, drawn, size=TEXT_SIZE, **properties)
        label.set(transform=axes.get_yaxis_transform(), in_layout=False)
        label.set_bbox({"facecolor": axes.get_facecolor(), "linewidth": 0, "pad": 1})
    axes.set(yticks=[], ylim=(len(rows) - 0.6, -0.6))
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=6)
    canvas.set_x_label(axes, f"estimate, with its {digits.percent(result.level)} interval")
    return figure


def _curve(result: Result, points: Sequence[Estimate], chosen: str | None = None) -> Figure:
    """Estimates in a row, with their intervals. All stand out unless one was `chosen`."""
    figure, (axes,) = canvas.panels()
    axes.axhline(0, color=GREY, linewidth=1)
    axes.plot(numbers([point.estimate for point in points]), color=GREY, linewidth=1, alpha=0.5)
    for x, point in enumerate(points):
        is_chosen = point.name == chosen
        colour = BLUE if is_chosen or not chosen else GREY
        size = 8 if is_chosen else 5
        axes.plot([x, x], numbers([point.ci_lower, point.ci_upper]), color=colour, lw=size / 3)
        axes.plot([x], numbers([point.estimate]), "o", color=colour, markersize=size)
    names = [_tick_label(point.name) for point in points]
    longest = max(len(line) for name in names for line in name.splitlines())
    stride = math.ceil(len(points) * (longest + 1) / canvas.LINE_CELLS)  # so that the names fit
    ticks = range(0, len(points), stride)
    axes.set_xticks(ticks, [names[x] for x in ticks], parse_math=False)
    axes.set_xlim(-0.5, len(points) - 0.5)
    canvas.set_title(axes, f"estimate, with its {digits.percent(result.level)} interval")
    return figure


def _tick_label(name: str) -> str:
    """The name with its last word on a second line, as suits a range such as "10 to 20"."""
    return "\n".join(literal(line, 12)[0] for line in name.rsplit(" ", 1))


def _setting_curve(
    result: Result, curve: Sequence[Estimate], chosen: str, label: str, verb: str
) -> Figure:
    """The effect at each value of a setting, with the result's own marked."""
    figure = _curve(result, curve, chosen)
    mark = f" ({chosen} was {verb})" if any(point.name == chosen for point in curve) else ""
    canvas.set_x_label(figure.axes[0], label + mark)
    return figure


def _carryover(result: Result) -> Figure:
    curve = result.carryover_curve
    label = "carryover in rows" if all(point.name.isdigit() for point in curve) else "carryover"
    return _setting_curve(result, curve, str(result.settings.get("carryover")), label, "chosen")


def _reach(result: Result) -> Figure:
    return _setting_curve(result, result.reach_curve, wording.reach(result), "reach", "used")


def _ordered_segments(result: Result) -> list[Estimate]:
    """The segments from low to high, if they are ranges or numbers."""
    segments = [segment for segment in result.segments if segment.name != MISSING]
    if len(segments) < 2 or not all(_ORDERED.fullmatch(segment.name) for segment in segments):
        return []
    if any(" " in segment.name for segment in segments):  # ranges, which come in order
        return segments
    return sorted(segments, key=lambda segment: float(segment.name))


def _segments(result: Result) -> Figure:
    figure = _curve(result, _ordered_segments(result))
    figure.axes[0].axhline(result.estimate, color=GREY, linewidth=1, linestyle="--")
    canvas.set_x_label(figure.axes[0], str(result.settings.get("segment", "segment")))
    return figure


def _launch(result: Result) -> Figure:
    states = result.series["launch"]
    height = max(3.0, 0.6 + 1.7 * len(states))
    figure, stack = canvas.panels(len(states), height, same_x=False)
    for axes, (name, state) in zip(stack, states.items(), strict=True):
        policies = ("control", "no one treated", BLUE), ("treated", "everyone treated", ORANGE)
        for (arm, label, colour), mean in zip(policies, state["means"][::-1], strict=True):
            axes.stairs(state[arm], state["edges"], color=colour, linewidth=1.6, label=label)
            axes.axvline(mean, color=colour, linewidth=1, linestyle="--")
        axes.locator_params(axis="x", nbins=6)
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
        canvas.set_title(axes, f"share of rows, by {name}")
    figure.legend(
        *stack[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        frameon=False,
        fontsize=TEXT_SIZE,
    )
    return figure


def _line(axes: Axes, x: Floats, y: Floats, colour: str) -> None:
    """A line with gaps. A point between two gaps gets a dot, or it would not be seen."""
    present = np.pad(np.isfinite(y), 1)
    alone = present[1:-1] & ~present[:-2] & ~present[2:]
    axes.plot(x, y, color=colour, linewidth=1.2)
    axes.plot(x[alone], y[alone], ".", color=colour, markersize=4)


def _has_series(name: str, key: str) -> Callable[[Result], object]:
    return lambda result: (result.series.get(name) or {}).get(key)


KINDS = {
    "comparison": Kind(
        has_data=lambda result: result.comparisons,
        draw=_comparison,
        caption="This analysis beside naive analyses of the same log.",
        alt="Estimates and intervals of this analysis and of the naive ones, on one scale.",
    ),
    "launch": Kind(
        has_data=lambda result: result.series.get("launch"),
        draw=_launch,
        caption="Where a launch would move the state. The dashed lines are the means.",
        alt="Histograms of the state with no one treated and with everyone treated.",
    ),
    "segments": Kind(
        has_data=_ordered_segments,
        draw=_segments,
        caption="The effect in each segment. The dashed line is the effect on all of them.",
        alt="The estimate and its interval in each segment, from low values to high.",
    ),
    "carryover": Kind(
        has_data=lambda result: result.carryover_curve,
        draw=_carryover,
        caption="The estimate levels off once the carryover is long enough.",
        alt="The estimate and its interval at each length of carryover.",
    ),
    "reach": Kind(
        has_data=lambda result: result.reach_curve,
        draw=_reach,
        caption="The estimate levels off once the reach holds all the spillover.",
        alt="The estimate and its interval at each reach, from a zone alone to all zones.",
    ),
    "zones": Kind(
        has_data=_has_series("zones", "x"),
        draw=plot_zones,
        caption="Zones, sized by their rows. The shade is the reach of the busiest (the star).",
        alt="Map of the zones as dots, with those in reach of the busiest one shaded.",
    ),
    "running": Kind(
        has_data=_has_series("running", "x"),
        draw=_running,
        caption=(
            "The estimate should settle. To stop early, plan the looks: this band holds for one."
        ),
        alt="Line of the estimate as rows arrive, inside a band that shows its interval.",
    ),
    "overlap": Kind(
        has_data=_has_series("overlap", "edges"),
        draw=_overlap,
        caption="Extreme probabilities give a few rows a lot of weight.",
        alt="Histograms of the assignment probability, treated rows above and control rows below.",
    ),
    "autocorrelation": Kind(
        has_data=_has_series("autocorrelation", "lag"),
        draw=_autocorrelation,
        caption="Dependence between rows should fade to zero.",
        alt="Line of the correlation between scores against how many rows apart they are.",
    ),
    "timeline": Kind(
        has_data=_timeline_lines,
        draw=_timeline,
        caption="Averages over time. Look for drift, jumps and gaps.",
        alt="Lines of the logged values over time, one panel for each.",
    ),
}
