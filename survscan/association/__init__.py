"""Tests of single variants and of sets, from any null model; resampling; and tests of curves and of haplotypes."""
