"""Scores and full fits of the Cox model."""
