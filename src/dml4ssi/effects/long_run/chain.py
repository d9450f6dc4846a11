"""The rows of a piece that step from a known state to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from dml4ssi.arrays import Ints, Mask
from dml4ssi.design.blocks import Blocks, positions
from dml4ssi.effects.direct import direct_sample
from dml4ssi.effects.long_run.pools import Pool, make_pools
from dml4ssi.effects.long_run.surroundings import surroundings
from dml4ssi.effects.long_run.transitions import Transitions, transitions
from dml4ssi.effects.long_run.zones import PooledLog
from dml4ssi.inference.outcome import Outcome
from dml4ssi.learn.default.libraries import one_blas_thread
from dml4ssi.learn.propensity import Propensity
from dml4ssi.learn.sample import MISSING_VALUE, Sample
from dml4ssi.log import Log
from dml4ssi.log.order import compact


@dataclass(frozen=True)
class Chain:
    """Only the rows that have a state and a next state keep their outcomes."""

    log: Log
    steps: Transitions
    block: Ints | None  # of each row, in a switchback; pooled zones' blocks of one time are one
    linked: Mask  # the rows that have both states
    unlinked: Mapping[str, int]  # how many do not, by reason

    @staticmethod
    def of(blocks: Blocks | None, log: Log) -> "Chain":
        steps = transitions(log)
        warm_up = np.zeros(len(log), bool)
        if log.roles.end is not None:
            warm_up = np.isnan(log.features.columns[log.roles.state[-1]])
        blank = np.isnan(np.sum(steps.state, axis=1) + np.sum(steps.exogenous, axis=1))
        no_state = blank & ~warm_up
        no_next_state = np.isnan(np.sum(steps.next_state, axis=1)) & ~warm_up & ~no_state
        linked = ~(warm_up | no_state | no_next_state)
        unlinked = {
            "jobs from before the log hide its state": int(np.count_nonzero(warm_up)),
            "no state": int(np.count_nonzero(no_state)),
            "no next state": int(np.count_nonzero(no_next_state)),
        }
        outcomes = {name: np.where(linked, y, np.nan) for name, y in log.outcomes.items()}
        if isinstance(log, PooledLog):
            steps = replace(steps, zone=log.zone)
        if blocks is None:
            block = None
        elif isinstance(log, PooledLog):
            block, steps = log.period, replace(steps, surroundings=surroundings(log))
        else:
            block = blocks.find(log.market, positions(log, blocks.clock))
        return Chain(replace(log, outcomes=outcomes), steps, block, linked, unlinked)


@dataclass(frozen=True, kw_only=True)
class ChainSample(Sample):
    """The linked rows that have an outcome, with their transitions."""

    steps: Transitions
    block: Ints | None
    place: Ints  # among the rows of the piece
    piece_rows: int  # their number
    seed: int

    @cached_property
    def pools(self) -> list[Pool]:
        with one_blas_thread():
            return [*make_pools(self.steps, self.y, self.block, self.seed)]


def chain_sample(
    chain: Chain, *, outcome: Outcome, rows: int, propensity: Propensity, more_arms: bool, seed: int
) -> ChainSample:
    sample = direct_sample(outcome, rows, propensity, more_arms, chain.log)
    kept = compact(~np.isnan(outcome.values(chain.log)))
    missing_outcomes = sample.left_out[MISSING_VALUE] - sum(chain.unlinked.values())
    sample = replace(sample, left_out={MISSING_VALUE: missing_outcomes, **chain.unlinked})
    return ChainSample(
        **{field.name: getattr(sample, field.name) for field in fields(sample)},
        steps=chain.steps.take(kept),
        block=None if chain.block is None else chain.block[kept],
        place=np.arange(len(chain.log))[kept],
        piece_rows=len(chain.log),
        seed=seed,
    )
