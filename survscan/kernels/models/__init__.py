"""Sums for the other models: families, curves, haplotypes, ranks and proportional odds."""
