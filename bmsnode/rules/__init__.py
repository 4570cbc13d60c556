"""The rules that a charger, a load or a display must keep, whatever the battery does.

Theory of operation:

The device under test (DUT) cannot know the battery's true state. It knows only the frames that it was sent. So the
rules compare the DUT's current with the decoded frames:

    frames -> decoder -> `status` -> `table` of rules -> `monitor` -> violations and measured times
                                                            ^
                                      the DUT's current ----'

Each rule turns the status into a *cap*, which is the most current that may flow in one direction. A DUT needs time
to follow a lower cap. So the allowed current is the highest cap within the rule's delay, plus the DUT's tolerance.

A display or a logger controls no current. `comparison` holds each value that such a DUT shows to the sent values, and
`likely_cause` explains a wrong number.

This package does no I/O, and knows neither scenarios nor nodes. So it can test a recording as well as a live DUT.
"""
