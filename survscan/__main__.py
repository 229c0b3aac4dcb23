"""`python -m survscan`."""

from survscan.cli.main import main

main()
