"""Tests of genes and other sets of variants. A batch of genotypes takes this path to the p-values of its sets:

1. `set_tester` has the null model score all the batch's variants together, and weights the members of each set.
   Under the Cox model, the scores and their covariance are computed in `models.scores.set_covariance`.
2. `set_scores` holds the scores and their covariance, and corrects them for rare variants.
3. `set_kernel` writes a set's kernel statistic as a sum of squared scores, and finds its distribution.
4. `set_tests` has the kernel, burden, SKAT-O, ACAT-V and minimum-p tests, each with its own columns.
5. `set_tester` combines the p-values of the tests that were asked for into P, by Cauchy's method with equal weights.

`set_kernel` and `set_tests` see neither a model nor a genotype. They get the scores through `ColumnScores`.
In this folder a kernel is a measure of two people's genetic similarity, and not compiled code as in `survscan.kernels`.
"""
