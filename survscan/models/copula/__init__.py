"""The Gaussian copula for relatives (Leclerc 2016). Start at `copula_model`; docs/relatives.md has the formulas."""
