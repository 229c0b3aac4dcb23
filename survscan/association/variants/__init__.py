"""Tests of single variants. Under the default test, a block of genotypes takes this path to its p-values:

1. `variant_tester` codes the genotypes as the terms of a model, and chooses the test.
2. `score_test` gets each variant's score U and its variance V from the null model.
3. `one_step` turns those into CHISQ = U²/V, the estimate U/V, and P, with a saddlepoint tail where |z| is above 2.
4. `effect_sizes` brings the estimates close to those of a full fit.

`full_fit_tests` and `cox_snell_test` have the other tests, and `variant_results` has what they all return.
"""
