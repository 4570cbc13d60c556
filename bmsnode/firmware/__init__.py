"""The protection firmware of the BMS.

The firmware knows only what it measures. It never sees the true state of the pack, and it knows no CAN ID.
Start reading at `controller`, which holds the main loop.
"""
