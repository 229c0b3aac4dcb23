"""What keeps p-values calibrated: the variance factor and the saddlepoint tails (docs/methods.md)."""
