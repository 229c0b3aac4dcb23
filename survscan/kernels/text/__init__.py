"""Parsing and writing text."""
