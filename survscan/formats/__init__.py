"""Readers and writers. Nothing else in the package opens a data file."""
