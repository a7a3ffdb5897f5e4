"""Dagster's definitions. `assets/` has a file for each group of assets."""
