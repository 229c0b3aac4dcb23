"""Tests of genes and other sets of variants. Start at `set_tester`."""
