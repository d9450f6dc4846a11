"""One file for each subject. A check's sums, threshold, finding and remedy stand together."""

ALARM = 0.005  # a test fires below this, so that all of them together seldom trouble a healthy log
FEWER_ROWS = (
    "Leaving rows out gives the direct effect on the rest, but breaks long_run_effect, which needs "
    "every arrival."
)
