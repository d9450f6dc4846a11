"""An experiment's file, its first draft, the rule and the scorecard."""
