"""The command line: a thin front that turns the words of a command into the settings of `survscan.commands`."""

import sys

from survscan import _NOT_ON_WINDOWS

if sys.platform == "win32":  # which lacks modules that the commands import, such as fcntl
    sys.exit(f"Error: {_NOT_ON_WINDOWS}")
