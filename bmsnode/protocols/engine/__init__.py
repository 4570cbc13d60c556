"""A DBC and a profile, run as data."""
