"""Reads what the device under test (DUT) shows: its printed lines, its MQTT messages, and the answers to polls.

    printed lines (lines.py) ---.
    MQTT (mqtt.py, broker.py) --+--> reader.py --> each node's `OutputStore`
    polls (polling.py) ---------'    picks out the value of each output (extraction.py, json_path.py)

`live.py` runs these sources for an attempt in real time. `unmatched.py` explains an output that never matches.
"""
