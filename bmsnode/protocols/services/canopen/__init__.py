"""A CANopen device (CiA 301) on the node's clock. Nothing here knows which device it is."""
