"""The limit of a switchback's precision: least squares that is told how the world works."""

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.linalg import splu

from dml4ssi.simulate.processes import Marketplace

NOISE, SHARED, OWN = 3.0, 2.0, 1.0  # the marketplace's standard deviations


def _shock_precision(place, minutes):
    """Of every market's shock in every minute, with the markets of one minute side by side."""
    rho = place.persistence ** (1 / 60)
    middle = np.r_[1, np.full(minutes - 2, 1 + rho**2), 1]
    along = sparse.diags([-rho, middle, -rho], [-1, 0, 1], (minutes, minutes)) / (1 - rho**2)
    across = SHARED**2 + OWN**2 * np.eye(place.markets)
    return sparse.kron(along, np.linalg.inv(across))


def generalised_least_squares(log):
    """(estimate, lower, upper), knowing the shocks' covariance, the cycle and the carryover.

    The effect is constant, with a free term for each five minutes of the 20 after a switch.
    """
    place = Marketplace(markets=log["city"].n_unique())
    start = pl.col("at").min().dt.truncate("1d")
    minute = log.select((pl.col("at") - start).dt.total_minutes()).to_series().to_numpy()
    city, arm = log["city"].rank("dense").to_numpy().astype(int) - 1, log["arm"].to_numpy()
    block, into = np.divmod(minute, place.block)
    arms = np.full((place.markets, block.max() + 2), 0.5)
    arms[city, block] = arm
    switch, angle = arm - arms[city, block - 1], 2 * np.pi * minute / 1440
    columns = [arm, *(switch * (into // 5 == k) for k in range(4)), np.sin(angle), np.cos(angle)]
    x = np.column_stack([*columns, np.eye(place.markets)[city], log["km"], log["minutes"]])
    size, rows = (minute.max() + 1) * place.markets, np.arange(len(x))
    z = sparse.csr_matrix((np.ones(len(x)), (minute * place.markets + city, rows)), (size, len(x)))
    inner = NOISE**2 * _shock_precision(place, minute.max() + 1) + z @ z.T
    solve = splu(inner.tocsc(), permc_spec="NATURAL").solve
    gram = (x.T @ x - (z @ x).T @ solve(z @ x)) / NOISE**2
    inverse = np.linalg.inv(gram[:-1, :-1])
    estimate, reach = inverse[0] @ gram[:-1, -1], 1.959964 * np.sqrt(inverse[0, 0])
    return estimate, estimate - reach, estimate + reach
