"""Which variants each gene, window or haplotype region holds, and their weights."""
