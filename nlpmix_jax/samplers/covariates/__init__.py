"""Weights that depend on covariates. docs/known-rows.md has the model and its sweep."""
