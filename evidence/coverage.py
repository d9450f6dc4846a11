"""Every table of docs/coverage.md: `python -m evidence.coverage [SECTION ...]`.

Finished trials are kept in build/evidence. Delete that folder after a change to the estimators.
"""

from evidence import (
    checks,
    cuped,
    direct,
    long_run,
    metrics,
    plans,
    pooled_zones,
    rare,
    switchbacks,
    untidy,
    users,
    verdicts,
    watching,
    zones,
)
from evidence.tables import run_sections

if __name__ == "__main__":
    run_sections(
        direct.core,
        direct.hard,
        direct.oracle,
        direct.confounded,
        direct.zones,
        switchbacks.markets,
        switchbacks.beside_peers,
        switchbacks.unstated,
        switchbacks.linked,
        switchbacks.placebos,
        switchbacks.power,
        plans.ab_power,
        zones.spillover,
        zones.spillover_peers,
        zones.unmapped,
        zones.real_stations,
        pooled_zones.pooled,
        pooled_zones.unpooled,
        long_run.launch,
        long_run.rivals,
        long_run.clock,
        long_run.partial_state,
        long_run.robustness,
        users.units,
        users.unit_peers,
        users.returning,
        cuped.cuped,
        cuped.earlier_rows,
        metrics.quantiles,
        metrics.totals,
        metrics.weighted,
        rare.sparse,
        watching.looks,
        watching.uneven,
        verdicts.verdicts,
        untidy.faulty,
        untidy.repeats,
        checks.checks,
    )
