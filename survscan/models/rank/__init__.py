"""The rank test for families (Dai et al. 2017). Start at `rank_model`; docs/rank.md has the formulas."""
