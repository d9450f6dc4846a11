"""Which zones lie within reach of which."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dml4ssi.arrays import Floats, Ints
from dml4ssi.remarks import Remark

ALL, NONE = "all", "none"


@dataclass(frozen=True, order=True)
class Reach:
    """How far from a zone its treatment matters. Infinity is the zone's whole pool."""

    size: float
    unit: str = ""

    def __str__(self) -> str:
        return ALL if np.isinf(self.size) else f"{self.size:g} {self.unit}".strip()


OWN_ZONE, WHOLE_POOL = Reach(0), Reach(np.inf)


@dataclass(frozen=True)
class ZoneMap:
    """The log's markets as zones, numbered as the log numbers them."""

    zones: tuple[str, ...]
    pool: Ints  # each zone's connected component, numbered from 0
    touching: sparse.csr_array | None = None
    coordinates: Floats | None = None  # (zones, 2), on a plane
    notes: tuple[Remark, ...] = ()

    @staticmethod
    def one_pool(zones: Sequence[str]) -> "ZoneMap":
        """No map: any zone may reach any other."""
        return ZoneMap(tuple(zones), np.zeros(len(zones), np.int64))

    def within(self, reach: Reach) -> sparse.csr_array:
        """Shape (zones, zones): 1 where two zones are within a finite reach, and on the diagonal."""
        within = sparse.eye_array(len(self.zones), format="csr")
        for _ in range(int(reach.size)):
            within = 1.0 * (within + within @ self.touching > 0)
        return within

    def candidate_reaches(self) -> list[Reach]:
        """The finite reaches above 0 to choose from, in rising order. None without a map."""
        if self.touching is None:
            return []
        reaches = [Reach(steps, "steps") for steps in range(1, 7)]
        most = min(0.75 * np.bincount(self.pool)[self.pool].sum(), 100 * len(self.zones))
        return [r for r in reaches if r.size == 1 or self.within(r).nnz < most]

    def parse_reach(self, reach: object) -> Reach:
        """The caller's `reach`."""
        return WHOLE_POOL if reach == ALL else Reach(float(str(reach).split()[0]), "steps")
