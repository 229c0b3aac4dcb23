"""Tests of association, which take a null model and blocks of genotypes, and give estimates and p-values.

- `variants`: single variants, for `assoc`.
- `sets`: genes and other sets of variants, for `sets`.
- `permutation`: resampling for the family-wise error rate, for `permute`.
- `haplotypes`, `curve_test` and `risk_prediction`: for `haplo`, `curves` and `predict`.
"""
