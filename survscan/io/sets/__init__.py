"""Readers of files that define sets of variants. In every format, lines with the same name make one set."""
