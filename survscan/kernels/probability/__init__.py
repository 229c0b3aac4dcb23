"""Tail probabilities and random permutations."""
