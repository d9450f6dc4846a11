"""The usual answer to interference on a network: weight the rows whose neighbourhood agrees."""

import numpy as np
import polars as pl
from scipy import stats


def hajek(pairs, steps, washout, log):
    """(estimate, lower, upper) from rows whose zones within `steps` are all in one arm.

    A neighbourhood of k zones agrees on an arm with chance 2⁻ᵏ, and its rows weigh 2ᵏ. The first
    `washout` minutes of each hour are dropped. Hájek's ratio is taken of residuals, and its
    linearised variance is clustered by hour.
    """
    names = pl.Enum(pl.concat(pairs.get_columns()).unique().sort())
    zone, first, second = (
        column.cast(names).to_physical().to_numpy().astype(int)
        for column in (log["zone"], *pairs.get_columns())
    )
    touching = np.eye(len(names.categories))
    touching[first, second] = touching[second, first] = 1
    near = np.linalg.matrix_power(touching, steps) > 0
    hour, minute = np.divmod(log["at"].dt.epoch("s").to_numpy() // 60, 60)
    hour = hour - hour.min()
    d = log["d"].to_numpy()
    residual = _residuals(log["booked"].to_numpy(), d, zone, hour)
    # The coin of an hour with no request is not in the log. A fresh one leaves the chances right.
    arms = np.random.default_rng(log.height).integers(2, size=(len(near), hour.max() + 1))
    arms[zone, hour] = d
    treated_share = ((near @ arms) / near.sum(axis=1, keepdims=True))[zone, hour]
    means, influence = [], []
    for arm in (1, 0):
        weight = 2.0 ** near.sum(axis=1)[zone] * (treated_share == arm) * (minute >= washout)
        means.append(np.average(residual, weights=weight))
        influence.append(np.bincount(hour, weight * (residual - means[-1])) / weight.sum())
    estimate = means[0] - means[1]
    half_width = stats.t.ppf(0.975, hour.max()) * np.linalg.norm(influence[0] - influence[1])
    return estimate, estimate - half_width, estimate + half_width


def _residuals(y, d, zone, hour):
    """Less the levels of the zone and the hour of the day, and the weather that other hours show.

    Those are the hour before, and the second and third on each side, which this one's coins
    cannot touch.
    """
    gap = y[d == 1].mean() - y[d == 0].mean()
    rest = y - gap * d
    for level in (zone, hour % 24):
        rest = rest - _means(level, rest)[level]
    hourly = _means(hour, rest)
    others = np.column_stack([np.roll(hourly, lag) for lag in (-3, -2, 1, 2, 3)])
    weather = others @ np.linalg.lstsq(others, hourly)[0]
    return rest - weather[hour] + gap * d


def _means(level, values):
    return np.bincount(level, values) / np.maximum(np.bincount(level), 1)
