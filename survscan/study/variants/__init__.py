"""Which genotypes are analysed: the files, the chosen variants, and the filters on their calls."""
