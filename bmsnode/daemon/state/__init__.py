"""What a node keeps across restarts: the file, and when it is written."""
