"""The parts of a protocol that need code. `table.py` lists them."""
