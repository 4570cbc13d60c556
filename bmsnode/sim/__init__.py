"""The simulator: nodes, their network, and the configuration that they are built from."""
