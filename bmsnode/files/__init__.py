"""This package reads text, YAML, tables and CAN logs as people save them, and finds the files that bmsnode ships."""
