"""The work of each command that goes through the genotypes: from a block of variants or sets to its rows."""
