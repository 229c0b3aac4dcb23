"""Tests and estimates of haplotype effects (Zeng et al. 2006). Start at `haplotype_tester`."""
