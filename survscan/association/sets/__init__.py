"""Tests of genes and other sets of variants. A batch of genotypes takes this path to the p-values of its sets:

1. `set_tester` has the null model score all the batch's variants together, and weights the members of each set.
2. `set_scores` holds the scores and their covariance, and corrects them for rare variants.
3. `set_kernel` writes a set's kernel statistic as a sum of squared scores, and finds its distribution.
4. `set_tests` has the kernel, burden, SKAT-O, ACAT-V and minimum-p tests.

The last two see neither a model nor a genotype. All that they know comes from the methods of `ColumnScores`.
"""
