"""A DBC, or its like, as messages. Published files are untidy, so a flaw costs at most its own signal or message."""
