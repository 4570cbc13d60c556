"""This package simulates the physical battery: the cells and their heat, the switches, the load and the sensors.

The package knows nothing of the BMS. `model` holds the parameters of a cell, `cells` steps a string of such cells
through time, and `circuit` connects the string to a charger or a load.
"""
