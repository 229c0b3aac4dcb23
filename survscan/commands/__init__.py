"""One module a command: its settings as a frozen dataclass, and a function `run(settings, sink)`.

The command line and the Python API both fill in the settings and call that function. A command imports numpy and the
statistics only when it runs, so that help and messages about wrong options come at once.
"""
