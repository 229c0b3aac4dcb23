"""Who is related to whom, from kinship files or a pedigree."""
