"""The genotype formats that need the extra `formats`: pgen, BGEN, VCF and BCF."""
