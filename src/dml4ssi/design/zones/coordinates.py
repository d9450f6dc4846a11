"""A map from a table of zones and their coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from dml4ssi.arrays import Floats, Mask
from dml4ssi.design.zones.columns import Axes
from dml4ssi.design.zones.geometry import CITY_GAP_METRES, CITY_GAP_SPACINGS, Places, adjacency
from dml4ssi.design.zones.labels import SHOWN, all_zones
from dml4ssi.design.zones.reach import METRES, written
from dml4ssi.design.zones.zone_map import ZoneMap
from dml4ssi.errors import InputError, counted
from dml4ssi.read.names import listing, quoted
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.values import refuse_rows
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark

# Zones are seldom under 50 m or over 50 km apart, so that their spacing tells km from metres.
LEAST_SPACING_KM, LEAST_SPACING_M = 0.05, 50
SOUTHERNMOST = -60  # the latitude beyond which there are no towns, but New York with axes swapped
FAR_FROM_ORIGIN = 10  # times their own extent, as a city's degrees are
SAME_PLACE = 0.5  # of the spacing: how far a zone's rows may lie from their median
ADD_ZONES = "Add a row for each, with its coordinates."
SWAP = "If latitude and longitude are swapped, swap them back."


def map_of_coordinates(
    table: Table, zone_labels: Mapping[Axes, pl.Series], zones: Sequence[str]
) -> ZoneMap:
    """There may be several sets of columns, as for the stations where trips start and end."""
    axes = next(iter(zone_labels))
    if len({each.unit for each in zone_labels}) > 1:
        raise InputError("It has coordinates in several units. Keep one pair of such columns.")
    rows = pl.concat(_rows(table, *each) for each in zone_labels.items()).unique()
    placed = rows.drop_nulls()
    _require_places(axes, zones, rows, placed)
    names = all_zones(zones, placed["zone"], ADD_ZONES)
    placed = placed.with_columns(pl.col("zone").cast(pl.Enum(names)).to_physical())
    centres = placed.group_by("zone").agg(pl.all().quantile(0.5, "lower")).sort("zone")
    east, north = centres["east"].to_numpy(), centres["north"].to_numpy()
    places = _places(axes, east, north)
    _require_one_place_each(axes, placed, places, names)
    if axes.in_degrees:
        _refuse_swapped(places, east, north, names)

    zone_map = ZoneMap.linked(zones, adjacency(places), places.only(slice(len(zones))))
    sentences = _how_read(axes, zone_map)
    if len(placed) > len(names):
        sentences.append("A zone whose rows differ a little is placed at their median.")
    if unplaced := sorted(set(rows.filter(pl.col("east").is_null())["zone"])):
        blank = _no_place(axes)
        sentences.append(f"Rows of {listing(unplaced, SHOWN)} are {blank}, and were left out.")
    if remote := [zones[i] for i in np.flatnonzero(_is_remote(places)[: len(zones)]).tolist()]:
        sentences.append(f"Far from every other zone, and worth a look: {listing(remote, SHOWN)}.")
    if extra := names[len(zones) :]:
        sentences.append(f"The log lacks {len(extra):,} of its zones ({listing(extra, SHOWN)}).")
    return replace(zone_map, notes=(Remark("zone_map", " ".join(sentences)),))


def _rows(table: Table, axes: Axes, zone: pl.Series) -> pl.DataFrame:
    """Each row's zone, east and north. Both are null where the row has no place."""
    east, north = columns.numbers(table, axes.east), columns.numbers(table, axes.north)
    is_placed = np.isfinite(east) & np.isfinite(north)
    if axes.in_degrees:
        remedy = f"{SWAP} If they are not degrees, name the columns x and y."
        refuse_rows(table, axes.north, np.abs(north) > 90, "beyond 90 degrees", remedy)
        refuse_rows(table, axes.east, (east < -180) | (east > 360), "beyond 180 degrees", remedy)
        refuse_rows(table, axes.north, north < SOUTHERNMOST, "in the Antarctic", remedy)
        is_placed &= ~_is_null_island(east, north, is_placed)
    rows = pl.DataFrame({"zone": zone, "east": east, "north": north})
    place = pl.when(pl.Series(is_placed)).then(pl.col("east", "north"))
    return rows.with_columns(place).drop_nulls("zone")


def _is_null_island(east: Floats, north: Floats, is_placed: Mask) -> Mask:
    """(0, 0) stands for an unknown place, unless other zones are within a degree of it."""
    at_origin = (east == 0) & (north == 0)
    has_company = (is_placed & ~at_origin & (np.hypot(east, north) <= 1)).any()
    return np.asarray(at_origin & ~has_company)


def _no_place(axes: Axes) -> str:
    return "blank or (0, 0)" if axes.in_degrees else "blank"


def _require_places(
    axes: Axes, zones: Sequence[str], rows: pl.DataFrame, placed: pl.DataFrame
) -> None:
    if unplaced := sorted(set(rows["zone"]).intersection(zones).difference(placed["zone"])):
        raise InputError(
            f"The coordinates of {counted(len(unplaced), 'zone')} are {_no_place(axes)}: "
            f"{listing(unplaced, SHOWN)}. Fill them in."
        )


def _places(axes: Axes, east: Floats, north: Floats) -> Places:
    """On a plane whose columns name no unit, the spacing tells it, if it can."""
    if axes.in_degrees:
        return Places.on_earth(east, north)
    places = Places(np.column_stack([east, north]), axes.unit)
    if axes.unit or places.spacing < LEAST_SPACING_KM or _may_be_degrees(places):
        return places
    return Places(places.points, "km" if places.spacing < LEAST_SPACING_M else "m", True)


def _may_be_degrees(places: Places) -> bool:
    furthest, extent = np.abs(places.points).max(), np.ptp(places.points, axis=0).max()
    return bool(FAR_FROM_ORIGIN * extent < furthest <= 180 and 0 < places.spacing < 1)


def _require_one_place_each(
    axes: Axes, rows: pl.DataFrame, centres: Places, names: Sequence[str]
) -> None:
    zone = rows["zone"].to_numpy()
    points = _places(axes, rows["east"].to_numpy(), rows["north"].to_numpy()).points
    astray = np.linalg.norm(points - centres.points[zone], axis=1) > SAME_PLACE * centres.spacing
    if scattered := [names[index] for index in np.unique(zone[astray])]:
        raise InputError(
            f"It has several places, well apart, for {counted(len(scattered), 'zone')}: "
            f"{listing(scattered, SHOWN)}. Give each zone one row, with its centre."
        )


def _is_remote(places: Places) -> Mask:
    """Which zones are as far from every other as one city is from the next."""
    gap = CITY_GAP_METRES / METRES[places.unit] if places.unit else 0
    return np.asarray(places.nearest > max(gap, CITY_GAP_SPACINGS * places.spacing))


def _refuse_swapped(places: Places, east: Floats, north: Floats, names: Sequence[str]) -> None:
    """Refuse a remote zone that would lie among the others with its two numbers swapped."""
    remote = np.flatnonzero(_is_remote(places))
    swapped = Places.on_earth(longitude=north[remote], latitude=east[remote])
    distance, nearest = KDTree(places.points).query(swapped.points)
    fits = (distance < CITY_GAP_METRES / METRES["km"]) & (nearest != remote)
    if fits.any():
        zone = remote[fits][0]
        raise InputError(
            f"Zone {quoted(names[zone])} is {places.nearest[zone]:,.0f} km from any other, at "
            f"latitude {north[zone]:g} and longitude {east[zone]:g}. {SWAP}"
        )


def _how_read(axes: Axes, zone_map: ZoneMap) -> list[str]:
    places, links = zone_map.places, zone_map.links
    assert places is not None and links is not None
    kind = "coordinates on a plane"
    if axes.in_degrees:
        longitude, latitude = np.degrees(places.centre)
        kind = f"degrees, around latitude {latitude:.1f} and longitude {longitude:.1f}"
    unit = "" if places.unit_is_inferred else places.unit
    spacing = f"{written(float(f'{places.spacing:.2g}'))} {unit}".strip()
    neighbors = round(np.median(links.sum(axis=1)[: len(zone_map.zones)]))
    sentences = [
        f"The map was read as {kind} ({quoted(axes.east)}, {quoted(axes.north)}). A typical zone "
        f"has {counted(neighbors, 'neighbour')}, the nearest {spacing} away."
    ]
    if places.unit_is_inferred:
        sentences.append(
            f"By that spacing the unit is taken to be {places.unit}; columns named x_km and y_km, "
            "or with _m, _mi or _ft, settle it."
        )
    elif not places.unit:
        sentences.append("Their unit is not known. If they are degrees, name them lat and lon.")
    return sentences
