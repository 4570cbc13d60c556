"""The CAN interfaces of a network: real and emulated SocketCAN, python-can and the built-in bus."""
