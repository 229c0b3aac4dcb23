"""Resampling for the family-wise error rate (Mendolia et al. 2014)."""
