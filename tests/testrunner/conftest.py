import json
import sys

import pytest

from tests.testrunner import reporting_dut

# This program joins the built-in bus without a library, so that it starts at once.
JOIN = """
import os, socket, subprocess, sys, threading, time
bus = socket.create_connection((sys.argv[1], int(sys.argv[2])))
for words in (b"< open vcan0 >", b"< rawmode >", b""):
    bus.recv(99)
    bus.sendall(words)
"""


@pytest.fixture
def config(write):
    write("device.dbc", reporting_dut.DBC)
    keys = {"protocol": "victron", "pack": {"cells": 4}, "device": reporting_dut.KEYS}
    return "--config", write("c.yaml", json.dumps(keys))


@pytest.fixture
def program(write):
    return lambda text: ["--", sys.executable, "-S", write("program.py", JOIN + text), "{host}", "{port}"]
