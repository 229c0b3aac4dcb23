"""The Python API: a thin front that turns keywords into the settings of `survscan.commands`, and tables into frames."""
