"""Tests of single variants. Start at `variant_tester`."""
