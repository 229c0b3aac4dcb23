"""Tests of single variants. Under the default test, a block of genotypes takes this path to its p-values:

1. `variant_tester` codes the genotypes as the terms of a model, and chooses the test.
2. `score_test` gets each variant's score U and its variance V from the null model. Under the Cox model, they are
   computed in `models.scores.variant_scores`.
3. `one_step` turns those into CHISQ = U²/V, the estimate U/V, its SE, and P. P is corrected for a model that fits badly
   and for a skewed score, so it is not the chi-square tail of CHISQ.
4. `effect_sizes` brings the estimates close to those of a full fit, which is a fit of the covariates and the variant
   together, as `coxph` would make it. It keeps SE such that BETA/SE gives P.
5. A variant with a P below `--refit-below` skips step 4, and takes BETA and SE from a full fit. Its CHISQ and P stay.

`full_fit_tests` and `cox_snell_test` have the other tests, and `variant_results` has what they all return.
"""
