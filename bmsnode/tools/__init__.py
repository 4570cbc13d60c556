"""This package holds the commands that need no bus.

`simulate` runs a battery in virtual time. `check`, `export` and `protocol_list` describe files and protocols.
`draft` and `fit` write a user's files: a profile from a DBC, and a cell from measurements.
"""
