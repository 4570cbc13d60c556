"""The protection firmware. It knows only what it measures, and no CAN ID."""
