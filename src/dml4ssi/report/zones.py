"""The zones as dots on their map, with the reach of the busiest."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from dml4ssi.arrays import Floats, Mask, positive
from dml4ssi.inference.result import Result
from dml4ssi.report import canvas, wording
from dml4ssi.report.canvas import BLUE, TEXT_SIZE, numbers
from dml4ssi.report.lettering import literal

PALE, SHADE = "#b6bdc9", "#fbdcbc"
MOST_NAMED = 12  # zones; more names would cover each other
INK, LARGEST_DOT, SMALLEST_DOT = 9000, 300, 3  # areas in square points: of all dots, and of one
# Paul Tol's muted scheme, which the colour-blind can tell apart.
COIN_COLOURS = ("#332288", "#88ccee", "#117733", "#ddcc77", "#cc6677", "#44aa99", "#882255")


def plot_zones(result: Result) -> Figure:
    """Only the busiest zone's pool is drawn, since far cities would each shrink to a dot."""
    series = result.series["zones"]
    pool = np.array(series.get("pool") or [0] * len(series["x"]))
    shown = pool == pool[np.argmax(series["rows"])]
    points = np.column_stack([numbers(series["x"]), numbers(series["y"])])[shown]
    rows = numbers(series["rows"])[shown]
    in_reach = np.array(series["in_reach_of_busiest"], bool)[shown]
    names = [str(name) for name, is_shown in zip(series["name"], shown, strict=True) if is_shown]
    busiest = int(rows.argmax())

    figure, (axes,) = canvas.panels(height=4.2)
    area_per_row = min(INK / positive(rows.sum()), LARGEST_DOT / positive(rows.max()))
    areas = np.maximum(rows * area_per_row, SMALLEST_DOT)
    if _shares_coins(result):
        colours = _coin_colours(np.array(series["coin"])[shown].tolist(), points)
    else:
        colours = [BLUE if is_near else PALE for is_near in in_reach]
    _shade(axes, points[in_reach], margin=float(np.sqrt(areas[in_reach].max(initial=0))) + 6)
    x, y = points.T
    axes.scatter(x, y, s=areas, c=colours, edgecolors=_outlines(in_reach), linewidths=0.5)
    axes.plot(*points[busiest], "*", color="white", markeredgecolor="black", markersize=10)
    if len(names) <= MOST_NAMED:
        _name(axes, names, points, areas)

    axes.grid(visible=False)
    axes.ticklabel_format(style="plain")
    room = (0.1 if len(names) <= MOST_NAMED else 0.03) * np.ptp(points, axis=0).max()
    axes.update_datalim([points.min(axis=0) - room, points.max(axis=0) + room])
    axes.set_aspect("equal", adjustable="datalim")
    canvas.set_title(axes, f"reach {wording.reach(result)}, around zone {names[busiest]}")
    unit = f"in {series['unit']}" if series.get("unit") else ""
    city = "" if shown.all() else f"one city: {shown.sum():,} of {len(shown):,} zones"
    canvas.set_x_label(axes, "; ".join(filter(None, [unit, city])))
    return figure


def coins_caption(result: Result) -> str:
    return "Neighbours of one colour share a coin." if _shares_coins(result) else ""


def _shares_coins(result: Result) -> bool:
    coins = result.series["zones"]["coin"]
    return len(set(coins)) < len(coins)


def _coin_colours(coins: Sequence[object], points: Floats) -> list[str]:
    """Each coin in turn takes the colour whose other uses are furthest away."""
    _, coin = np.unique(np.array(coins), return_inverse=True)
    centres = np.column_stack([np.bincount(coin, axis) / np.bincount(coin) for axis in points.T])
    to_colour = np.full((len(centres), len(COIN_COLOURS)), np.inf)  # how far its nearest use is
    chosen = []
    for index, centre in enumerate(centres):
        colour = int(to_colour[index].argmax())
        chosen.append(COIN_COLOURS[colour])
        distance = np.linalg.norm(centres - centre, axis=1)
        to_colour[:, colour] = np.minimum(to_colour[:, colour], distance)
    return [chosen[index] for index in coin]


def _outlines(in_reach: Mask) -> list[str]:
    """The shade may cover a zone that is out of reach, so those in reach have an outline too."""
    return ["black" if is_near and not in_reach.all() else "none" for is_near in in_reach]


def _shade(axes: Axes, points: Floats, margin: float) -> None:
    """The points' convex hull, with a round margin in printer's points."""
    points = np.unique(points, axis=0)
    if len(points) > 3:
        points = points[ConvexHull(points - points.mean(axis=0), qhull_options="QJ").vertices]
    axes.fill(*points.T, color=SHADE, linewidth=margin, joinstyle="round", zorder=0)
    axes.plot(*points.T, "o", color=SHADE, markersize=margin, markeredgewidth=0, zorder=0)


def _name(axes: Axes, names: Sequence[str], points: Floats, areas: Floats) -> None:
    """Above each dot. The names of zones at one point are stacked."""
    for index, (name, point) in enumerate(zip(names, points, strict=True)):
        below = int((points[:index] == point).all(axis=1).sum())
        rise = np.sqrt(areas[(points == point).all(axis=1)].max()) / 2 + 3 + below * TEXT_SIZE
        drawn, properties = literal(name, 16)
        label = axes.annotate(
            drawn, tuple(point), (0, rise), textcoords="offset points", ha="center", **properties
        )
        label.set(size=TEXT_SIZE - 2, in_layout=False)
