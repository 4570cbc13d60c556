"""Runs the command line as `python -m bmsnode`."""

from bmsnode.cli import main

main(prog_name="bmsnode")
