"""The CAN interfaces that connect a network to the outside: SocketCAN, python-can and the built-in bus."""
