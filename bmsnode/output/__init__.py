"""This package writes the output files of a run: CAN logs, SPI logs, tables of readings and plots."""
