"""The command line: a thin front that turns the words of a command into the settings of `survscan.commands`."""
