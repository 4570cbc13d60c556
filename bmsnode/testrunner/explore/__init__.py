"""Searches for a scenario that the device under test (DUT) fails, and shrinks that scenario.

Theory of operation:

    `events` and `paces` -> `generator` -> a random sequence -> `sequence` -> an ordinary scenario
                                 ^                                                     |
                                 '------- `search` <------ the verdict <--- `runs` <---'

This package only writes scenarios. Each has the key `role`, so the suites' rules apply to it, and each runs in the same
way as under `bmsnode test --virtual-time`.
"""
