"""Runs test cases in real time, or at a multiple of it, against a DUT that has its own clock."""
