"""A service is a part of a protocol that needs code, such as a state machine. `registry.py` lists the services."""
