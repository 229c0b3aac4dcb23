"""Score statistics and their variances, from blocks of genotypes."""
