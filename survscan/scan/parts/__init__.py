"""Scans in parts: splitting, resuming from the journal, merging, and SLURM job arrays."""
