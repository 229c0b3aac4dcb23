"""Readers of kinship files. Each gives its values a batch at a time, so that a dense file is never held whole."""
