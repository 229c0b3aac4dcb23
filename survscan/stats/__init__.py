"""General statistics, which know nothing of survival models or of files.

A name with `log_p` in it is the natural logarithm of a p-value, so that p-values far below 1e-308 keep their digits.

- `normal_tails`, `quadratic_forms`: normal and chi-square tests.
- `saddlepoint`, `empirical_tails`: the tail of a skewed score, by the model and by the residuals' own distribution.
- `chi_square_mixtures`, `skato`, `combined_p_values`: the tails of the tests of sets.
- `permutation_p_values`: p-values from resamples, and their family-wise adjustment.
- `newton`: maximising a likelihood.
"""
