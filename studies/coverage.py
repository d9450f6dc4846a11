"""Every table of docs/coverage.md: `python -m studies.coverage [SECTION ...]`.

Finished trials are kept in build/studies. Delete that folder after a change to the estimators.
"""

from studies import checks, direct, long_run, switchbacks
from studies.tables import run_sections

if __name__ == "__main__":
    run_sections(
        direct.core,
        direct.hard,
        direct.oracle,
        direct.confounded,
        direct.zones,
        switchbacks.markets,
        switchbacks.beside_peers,
        switchbacks.power,
        long_run.launch,
        long_run.rivals,
        long_run.robustness,
        checks.checks,
    )
