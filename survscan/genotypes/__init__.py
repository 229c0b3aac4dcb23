"""Blocks of genotypes in memory: hard calls, dosages, their codings, and ploidy."""
