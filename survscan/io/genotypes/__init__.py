"""Genotype files. The modules `pgen`, `bgen` and `vcf` need the extra `formats`."""
