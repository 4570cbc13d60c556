"""This package reads a DBC, or a file of a similar format, into messages and signals.

Published DBC files are often malformed, and can be very large. So a flaw costs at most its own signal or message, and
a message is built only when it is used. The modules, in the order of the work, are:

- `statements` cuts the text into statements.
- `parser` and `signal_parser` read the statements.
- `messages` repairs or removes the signals that cannot be used.
- `database` holds the messages of one file. It also reads the other formats, through cantools.
- `queries` answers questions about the messages and signals.
"""
