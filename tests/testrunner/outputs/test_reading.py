"""The reader finds each output's value in the DUT's texts, and survives any text."""

import pytest

from bmsnode import InputError, Simulation
from bmsnode.files.document import Document
from bmsnode.sim.loader import build_nodes
from bmsnode.sim.network import Network
from bmsnode.sim.output_store import MAX_NEW_VALUES
from bmsnode.testrunner.outputs import extraction
from bmsnode.testrunner.outputs.reader import OutputReader, sources_of

PGN = {"stdout_json": "fields.Voltage", "where": {"pgn": 127508, "fields.Instance": 0}}
STATUS = '{"pgn":127508,"fields":{"Instance":0,"Voltage":53.2}}'


def read(outputs, *texts):
    """Give each text to the first source of these outputs, and return the store."""
    network = Network(build_nodes([Document({"pack": {"cells": 4}, "device": {"outputs": outputs}})]))
    reader = OutputReader(network)
    source = sources_of(network)[0]
    for text in texts:
        data = text.encode() if isinstance(text, str) else text
        if source.kind == "printed":
            reader.read_printed(data)
        else:
            reader.read(source, data)
    reader.deliver()
    return network.nodes[0].outputs


@pytest.mark.parametrize(
    ("name", "keys", "texts", "value"),
    [
        ("soc_percent", {"stdout": r"SOC=(\d+)"}, ["\x1b[1mSOC=\x1b[0m5", "3\r\nother\nSOC=9"], 53),
        ("voltage_v", {"stdout": "U=(.*)"}, ["U=53.2 V\n"], 53.2),
        ("voltage_v", {"stdout": "U=(.*)"}, ["U=53.2 V\nU=--.- V\n"], None),
        ("voltage_v", {"stdout": "U=(.*)"}, ["U=53,2\n"], None),
        ("voltage_v", {"mqtt": "a"}, ["53", "Error 500"], None),
        ("voltage_v", {"mqtt": "a"}, ["1e999"], None),
        ("voltage_v", {"mqtt": "a", "match": r"U=(\S+)"}, ["U=53", "I=2"], 53),
        ("voltage_v", {"http": "http://a", "match": r"U=(\S+)"}, ["U=53", "I=2"], None),
        ("voltage_v", PGN, [f"{STATUS}\n", STATUS.replace("127508", "127513").replace("53", "9") + "\n"], 53.2),
        ("voltage_v", PGN, [f"{STATUS}\n", '{"pgn":127508,"fields":{"Instance":0}}\n'], None),
        ("current_a", {"stdout_json": "a.b c.d[1].x", "scale": -1}, ['[INFO] {"a.b c":{"d":[0,{"x":"2A"}]}}\n'], -2),
        ("current_a", {"stdout_json": "a"}, ['{"a":1}\n{"a":NaN}\n'], None),
        ("temperature_max_c", {"mqtt": "a", "json": "[0]", "offset": -273.15}, ["[298.15]"], 25),
        ("cell_v[2]", {"stdout_json": "cells[{n-1}]", "scale": 0.001}, ['{"cells":[3301,3302]}\n'], 3.302),
        ("cell_v[2]", {"stdout": r"C{n:02}=(\d{1}\.\d+)"}, ["C01=3.1 C02=3.2\n"], 3.2),
        ("online", {"mqtt": "a"}, ["ON"], True),
        ("online", {"mqtt": "a", "equals": "online"}, ["offline"], False),
        ("online", {"stdout_json": "lost", "equals": False}, ['{"lost":false}\n'], True),
        ("faulted", {"mqtt": "a", "equals": [2, "alarm"]}, ["2.0"], True),
        ("faulted", {"mqtt": "a", "equals": [2, "alarm"]}, ["1"], False),
        ("fault.over_temperature", {"stdout_json": "alarms", "equals": "hot"}, ['{"alarms":["x","hot"]}\n'], True),
        ("fault.over_temperature", {"mqtt": "a", "json": "hot"}, ['{"hot":true}', "{}"], False),
        ("fault.over_temperature", {"stdout": "alarms:(?:.*(hot))?", "equals": "hot"}, ["alarms: cold\n"], False),
    ],
)
def test_the_last_value_is_found(name, keys, texts, value):
    shown = read({name: keys}, *texts).latest(name)
    assert (shown and shown.value) == value


def test_the_resolution_is_the_finest_step_that_was_seen():
    store = read({"current_a": {"stdout_json": "a", "scale": -2}}, '{"a":5}\n{"a":5.20}\n{"a":6}\n')
    assert [shown.resolution for _, shown in store.take_new()] == [2, 0.02, 0.02]


def test_a_pattern_stands_for_the_cells_of_the_pack():
    store = read({"cell_v[n]": {"mqtt": "cell/{n}"}, "cell_v[9]": {"mqtt": "ninth"}})
    assert list(store.names) == ["cell_v[1]", "cell_v[2]", "cell_v[3]", "cell_v[4]"]


@pytest.mark.parametrize("keys", [{"stdout": r"(\d+) V"}, {"stdout_json": "a"}])
def test_invalid_data_gives_no_value_and_a_flood_is_bounded(keys):
    invalid = [b"9" * 60_000] * 50 + [b" V\n", bytes(range(256)), b"\n", b'{"a":' * 9000, b"\n", b"[" * 60_000, b"\n"]
    invalid.append(b'{"a":1e99999999999999999999}\n{"a":{}}\n{"a":' + b"9" * 9000 + b"}\n")
    assert read({"voltage_v": keys}, *invalid).take_new() == []
    flood = b'{"a":"53 V"}\n' * (MAX_NEW_VALUES + 10)
    assert len(read({"voltage_v": keys}, *invalid, flood).take_new()) == MAX_NEW_VALUES


def test_a_pattern_that_never_ends_is_refused(monkeypatch):
    monkeypatch.setattr(extraction, "MAX_SEARCH_CPU_S", 0.05)
    with pytest.raises(InputError, match="voltage_v: the pattern takes too long"):
        read({"voltage_v": {"stdout": r"(\d+)+ V"}}, "1" * 100 + "\n")


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ({"outputs": {"soc_percent": {"stdout": "("}}}, "no regular expression"),
        ({"outputs": {"soc_percent": {"stdout": "a", "mqtt": "b"}}}, "has one source"),
        ({"outputs": {"soc_percent": {"mqtt": "a#"}}}, "whole last level"),
        ({"outputs": {"soc_percent": {"mqtt": "a", "equals": 1}}}, "is a number"),
        ({"outputs": {"cell_v[n]": {"mqtt": "a"}}}, "put {n} where"),
        ({"outputs": {"cell_v[0]": {"mqtt": "a"}}}, "a number from 1"),
        ({"outputs": {"amps": {}}, "set": {"current_a": "output.amp"}}, "did you mean 'amps'"),
        ({"set": {"curent_a": "output.amps"}}, "did you mean 'current_a'"),
        ({"set": {"current_a": 5}}, "name an output"),
    ],
)
def test_a_mistake_in_the_keys_is_refused(device, message):
    with pytest.raises(InputError, match=message):
        Simulation({"device": device})
