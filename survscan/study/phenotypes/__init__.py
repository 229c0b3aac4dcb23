"""Outcomes, covariates and sampling weights, from the user's tables to the data of a model."""
