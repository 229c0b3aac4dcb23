"""Blocks of genotypes in memory. Nothing here opens a file.

- `plink_codes` names the four codes of a hard call, by which many small arrays are indexed.
- `calls` has the people who are analysed, what every block of genotypes offers, and blocks of hard calls.
- `dosages` has blocks of imputed genotypes.
- `coded_columns` turns a block into the columns of a model, under a coding such as the additive or the dominant one.
- `ploidy` says who has one copy of X, Y or MT, and who has none.
"""
