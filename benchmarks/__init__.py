"""These benchmarks measure speed and memory. docs/performance.md has the figures and the method.

Each figure is printed beside a baseline that is measured in the same run, so that a busy machine affects both alike.

A group of benchmarks is a generator function that yields the rows of the table. Every group takes a temporary `folder`
for its files, and a `scale` by which the group multiplies the length of its real-time measurements.
"""
