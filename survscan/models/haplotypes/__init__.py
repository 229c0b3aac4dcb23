"""Haplotype effects by nonparametric maximum likelihood (Zeng et al. 2006).

Start at `haplotype_model`; docs/haplotypes.md has the formulas.
"""
