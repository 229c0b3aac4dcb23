"""Tail probabilities, as natural logarithms. Only the resampled ones of `familywise` are plain."""
