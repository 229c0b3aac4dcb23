"""The Python API: the commands, with keywords for options and data frames for tables."""
