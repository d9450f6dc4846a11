"""The effect within each segment of the log."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dml4ssi.arrays import Ints
from dml4ssi.inference.contrast import Arms
from dml4ssi.inference.result import Estimate, holm
from dml4ssi.inference.variance import Variance
from dml4ssi.learn.sample import Sample

FEWEST_ROWS = 10  # exposed to each arm, for a segment to get an estimate
FEWEST_BINS = 4  # that those rows must span; in a switchback a bin is a block


def exposure_by_segment(sample: Sample) -> Ints:
    """Rows exposed to each arm: shape (segments, 2, bins)."""
    if sample.units.segment is None:
        return np.zeros(0, np.int64)
    cell = sample.units.segment.astype(np.intp) * sample.bins + sample.bin
    size = len(sample.units.segments) * sample.bins
    counts = [np.bincount(cell[exposed], minlength=size) for exposed in sample.exposed]
    return np.reshape(counts, (2, -1, sample.bins)).swapaxes(0, 1)


def segment_effects(
    segments: Mapping[str, Arms], exposure: Ints, variance: Variance, level: float
) -> tuple[tuple[Estimate, ...], list[str]]:
    """The estimates, and a warning of the segments that are too thin for one."""
    found, thin = [], []
    for (label, arms), exposed in zip(segments.items(), exposure, strict=True):
        spans = np.count_nonzero(exposed, axis=1)
        if exposed.sum(axis=1).min() < FEWEST_ROWS or spans.min() < FEWEST_BINS:
            thin.append(label)
            continue
        # A segment that fills only part of the log has that part's degrees of freedom.
        inside = np.flatnonzero(arms.sizes[0])
        share = (inside[-1] - inside[0] + 1) / len(arms.sizes[0])
        dof = min(max(int(variance.most_dof * share), 2), int(spans.sum()) // 2)
        counts = np.zeros_like(variance.counts)
        counts[inside[0] : inside[-1] + 1] = variance.counts[inside[0] : inside[-1] + 1]
        own = replace(variance, counts=counts, most_dof=dof)
        found.append(arms.estimate(label, own, level))
    warning = f"Segments {thin} have too few rows or blocks of one arm, and get no estimate."
    return adjusted(found), [warning] if thin else []


def adjusted(found: Sequence[Estimate]) -> tuple[Estimate, ...]:
    """The estimates, with p-values adjusted for their number."""
    p_values = holm([entry.p_value for entry in found])
    return tuple(replace(e, adjusted_p_value=p) for e, p in zip(found, p_values, strict=True))
