"""Tail probabilities, always as natural logarithms."""
