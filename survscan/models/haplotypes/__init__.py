"""Haplotype effects by nonparametric maximum likelihood (Zeng et al. 2006). docs/haplotypes.md has the formulas."""
