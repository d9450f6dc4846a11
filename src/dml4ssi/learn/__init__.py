"""The sample, its folds, and the models that are cross-fitted on them."""
