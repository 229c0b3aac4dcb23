"""Readers of genotype files. Start with `genotype_file`, which says what every format offers.

The modules `pgen`, `bgen` and `vcf` need the packages of the extra `formats`.
"""
