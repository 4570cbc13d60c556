"""This package is a CANopen device (CiA 301) that runs on the node's clock. It knows nothing about batteries.

`device.py` holds the NMT state machine, and drives the SDO server (`sdo.py`) and the transmit PDOs (`pdo.py`). They
share the object dictionary (`dictionary.py`). `communication.py` builds the standard objects, `rules.py` validates
what a master writes to those objects, and `eds.py` describes the dictionary in an electronic data sheet.
"""
