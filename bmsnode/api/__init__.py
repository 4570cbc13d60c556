"""The Python API lets a test drive simulated batteries, in virtual time or in real time."""
