"""The work of each command, from its variants or sets to its rows.

`assoc`, `permute`, `curves`, `sets` and `haplo` each give a `Scan` to `runner.run_scan`, so they can be split and
resumed. `null`, `predict`, `kinship` and `plot survival` each have a `run_` function of their own.
"""
