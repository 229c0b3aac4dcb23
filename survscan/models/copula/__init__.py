"""The Gaussian copula for relatives (Leclerc 2016). Start at `model`; docs/relatives.md has the formulas."""
