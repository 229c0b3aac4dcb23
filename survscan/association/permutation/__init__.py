"""Resampling for the family-wise error rate (Mendolia et al. 2014).

`random_draws` makes the permutations and multipliers, and `resampling` tests blocks of variants under them. The
adjusted p-values are in `survscan.stats.permutation_p_values`.
"""
