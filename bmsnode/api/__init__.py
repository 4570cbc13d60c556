"""The Python API, in virtual time."""
