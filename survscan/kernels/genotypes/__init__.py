"""Decoding, counting and summing genotypes."""
