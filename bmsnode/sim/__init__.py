"""Contains the simulator: the nodes, their network, and the configuration from which they are built.

A node is one simulated battery. `loader` reads the user's files into a `NodeSpec` for each node, and builds the
nodes. `network` runs the nodes and routes their frames. `inputs` lists what a user can change while a node runs.
"""
