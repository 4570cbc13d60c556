"""This package keeps a node's state across restarts. `file` reads and writes the state, and `autosaver` says when."""
