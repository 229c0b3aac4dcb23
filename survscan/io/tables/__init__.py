"""The tables and lists that users bring: phenotypes, covariates, people, variants and incidence."""
