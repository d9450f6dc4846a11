"""Small least-squares fits, each made without the fold that it is used on."""

import numpy as np

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.log.order import compact


def _elsewhere(left: Floats, right: Floats, fold: Ints, folds: int) -> Floats:
    """For each fold, the other folds' cross-products."""
    own = np.array([left[at].T @ right[at] for at in (compact(fold == k) for k in range(folds))])
    return np.asarray(own.sum(axis=0) - own)


def _solve(gram: Floats, moments: Floats) -> Floats:
    """Columns may be of any scale, and may repeat each other."""
    size = np.diagonal(gram, axis1=1, axis2=2)[:, :, None]
    scale = np.where(size > 1e-12 * size.max(axis=0), 1 / np.sqrt(positive(size)), 0)
    inverse = np.linalg.pinv(gram * scale * scale.transpose(0, 2, 1), 1e-8, True)
    return np.asarray(scale * (inverse @ (scale * moments)))


def slopes(columns: Floats, targets: Floats, fold: Ints, folds: int) -> Floats:
    """Coefficients of shape (folds, p, q), for p columns and q targets."""
    return _solve(*(_elsewhere(columns, right, fold, folds) for right in (columns, targets)))


def cautious_slopes(columns: Floats, y: Floats, fold: Ints, folds: int) -> Floats:
    """Coefficients of shape (folds, p), shrunk by the share of their fit that chance would give.

    That is James and Stein's factor 1 − p/W, with a score statistic W that outliers cannot inflate.
    """
    moments, products = _elsewhere(columns, y[:, None], fold, folds), columns * y[:, None]
    statistic = np.sum(moments * _solve(_elsewhere(products, products, fold, folds), moments), 1)
    kept = np.maximum(1 - np.count_nonzero(columns.any(axis=0)) / np.maximum(statistic, 1e-9), 0)
    return np.asarray(kept * slopes(columns, y[:, None], fold, folds)[:, :, 0])
