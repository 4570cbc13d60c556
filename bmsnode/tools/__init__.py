"""The commands that need no bus: simulate, check and export, and those that write a user's files."""
