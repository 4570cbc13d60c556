"""The buses that a daemon can join: SocketCAN, python-can's other backends, and its own embedded one."""
