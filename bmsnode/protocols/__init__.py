"""Readings to frames, and frames to commands. Broadcasts are data; only request and reply is code."""
