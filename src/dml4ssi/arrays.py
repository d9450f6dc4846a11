"""Names for the array types that the package passes around, and a guard for divisors."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = Ints | Mask | slice
Pair: TypeAlias = tuple[Floats, Floats]  # (treated, control)

_TINY = 1e-300


def positive(value: Any) -> Any:
    """A size or a spread held just above zero, so that dividing 0 by it gives 0."""
    return np.maximum(value, _TINY) if isinstance(value, np.ndarray) else max(float(value), _TINY)


def weighted_median(values: Ints | Floats, weights: Ints | Floats) -> int:
    order = np.argsort(values)
    return int(values[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)])
