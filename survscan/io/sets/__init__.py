"""Readers of files that define sets of variants. In every form, lines with the same name make one set."""
