"""Reads and runs scenarios. A scenario is a YAML file of steps that change the battery and state what must follow.

`parser` turns the file into steps, `executor` runs the steps on a network, and `results` says how each expectation
came out. A step has two phases. Its `check` finds every mistake before the run starts. Its `run` is a generator that
yields the times at which the step wants to continue, so the same step works in virtual time and in real time.
"""
