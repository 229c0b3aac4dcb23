"""Tests of variants, from the scores of any null model."""
