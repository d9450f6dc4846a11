"""The map that `neighbors` describes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dml4ssi.design.zones.zone_map import ALL, NONE, ZoneMap
from dml4ssi.read.table import Reading


def read_zone_map(neighbors: Any, zones: Sequence[str], reading: Reading) -> ZoneMap:
    """The map that `neighbors` describes, over these zones."""
    if isinstance(neighbors, str) and neighbors == ALL:
        return ZoneMap.one_pool(zones)
    if isinstance(neighbors, str) and neighbors == NONE:
        return ZoneMap(tuple(zones), np.arange(len(zones)))
    assert isinstance(neighbors, Mapping)
    touching = np.zeros((len(zones), len(zones)))
    for zone, others in neighbors.items():
        touching[zones.index(str(zone)), [zones.index(str(other)) for other in others]] = 1
    links = sparse.csr_array(np.maximum(touching, touching.T))
    return ZoneMap(tuple(zones), csgraph.connected_components(links)[1], links)
