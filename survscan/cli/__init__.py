"""One module a command. They import the analyses only when they run, so that --help and mistakes are quick."""
