"""Whatever a user's profile does, the decoder gives a right value or none."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsnode import Simulation
from bmsnode.firmware.faults import FLAG_NAMES
from bmsnode.protocols.decoder import Carrier
from tests.properties import seeded
from tests.protocols.decoder.support import Recording, actual_value, node_of, value_sent
from tests.protocols.engine.test_profiles import PAGED, one_signal, sending, signal
from tests.support import spelt

VARIABLES = "variables:\n  ready: {set: uptime_s > 0.2}\n  count: 3\n"


def decoding(config, inputs=None, seconds=1):
    sim = Simulation(config | {"pack": {"cells": 8, "noise": 0}})
    assert node_of(sim).sent.last_frame_us is None
    sim.set(inputs or {})
    sim.run(seconds)
    return sim


@pytest.mark.parametrize(
    ("expression", "raw", "expected"),
    [
        ("40 - current_a * 10", 30, {"current_a": 1}),
        ("-(voltage_v + 2) / 0.5", -60, {"voltage_v": 28}),
        ("round(voltage_v / cells, 2) * 100", 330, {"voltage_v": 79.2}),
        ("cell_v[cells] * 1000", 3300, {"cell_v[24]": 3.3}),
        ("min(100, max(0, current_a))", 100, {"current_a": 100}),
        ("(charge_limit_a if ready else 0) * 10", 0, {"charge_limit_a": 0}),
        ("cell_max_n - 1", 2, {"cell_max_n": 3}),
        ("ready and charge_enabled", 0, {"charge_enabled": False}),
        ("7 if charge_enabled else 9", 8, {"charge_enabled": None}),
        ("ready | connected << 1 | (soc_percent < 5) << 2", 0x102, {"connected": True}),
        ("charging + 2 * balancing", 2, {"charging": False, "balancing": True}),
        (
            "1 if fault.isolation else 2 if fault.precharge else 0",
            1,
            {"fault.isolation": True, "fault.precharge": None},
        ),
        ("abs(current_a)", 1, {}),
        ("voltage_v * current_a", 1, {}),
        ("100 / voltage_v", 1, {}),
        ("current_a * 0", 0, {}),
        ("current_a % 10", 1, {}),
        ("current_a + count", 1, {}),
        ("current_a if charging else -current_a", 1, {}),
        ("min(charge_limit_a, discharge_limit_a)", 1, {}),
        ("cell_v[cell_max_n] * 1000", 1, {}),
        ("(cell_max_n - 1) * 5 // 4", 1, {}),
        ("charge_limit_a > 0", 1, {}),
        ("charge_enabled and soc_percent < 90", 1, {}),
        ("charge_enabled + count", 1, {}),
        ("charge_enabled == count", 1, {}),
        ("fault.isolation or warning.isolation", 1, {}),
    ],
)
def test_an_expression_is_inverted_or_carries_nothing(profile, expression, raw, expected):
    bus = Recording(profile(one_signal("0|16@1-"), VARIABLES + sending(f'S: "{expression}"')))
    bus.feed("001#" + raw.to_bytes(2, "little", signed=True).hex())
    assert {name: bus[name] for name in bus.decoder.carriers} == expected


def test_a_word_of_all_faults_and_warnings_gives_each_flag(profile):
    names = [f"{group}.{flag}" for group in ("fault", "warning") for flag in FLAG_NAMES]
    word = " | ".join(f"{name} << {bit}" for bit, name in enumerate(names))
    bus = Recording(profile("BO_ 1 M: 4 BMS\n" + signal("S", "0|32@1+"), sending(f"S: {word}")))
    bus.feed("001#10400000")
    assert [name for name in names if bus[name] is not False] == ["fault.over_temperature", "warning.cell_over_voltage"]


@pytest.mark.parametrize("table", ['255 "Missing"', '0 "NotAvailable"', '0 "SNA"'])
def test_a_value_that_the_table_names_as_not_available_gives_no_value(profile, table):
    bus = Recording(profile(one_signal("0|8@1+", extra=f"VAL_ 1 S {table} ;\n"), sending("S: soc_percent")))
    bus.feed("001#3C00")
    assert bus["soc_percent"] == 60
    bus.feed(f"001#{int(table.split()[0]):02X}00")
    assert bus["soc_percent"] is None
    assert bus.decoder.last_carried_us("soc_percent", bus.now_us) == 2000


@pytest.mark.parametrize(
    "signals",
    [
        "A: max(0, current_a); B: max(0, -current_a)",
        "A: current_a if charging else 0; B: -current_a if discharging else 0",
        "A: current_a * 100; B: current_a",
    ],
)
@pytest.mark.parametrize("current_a", [-20, 0, 20])
def test_a_saturated_or_substituted_signal_gives_way_to_another_signal(profile, signals, current_a):
    dbc = "BO_ 1 M: 2 BMS\n" + signal("A", "0|8@1-") + signal("B", "8|8@1-")
    sim = decoding(profile(dbc, sending(signals)), {"current_a": current_a})
    assert value_sent(sim, "current_a") == current_a


CELLS = {f"cell.{number}.voltage_v": 2.6 + number / 10 for number in range(1, 9)}


def test_a_multiplexer_selects_the_page_and_a_sweep_is_the_period(profile):
    sim = decoding(profile(PAGED, sending('"V_{n}": "cell_v[n + 1]"')), CELLS)
    assert [value_sent(sim, f"cell_v[{number}]") for number in (1, 2, 8)] == [2.7, 2.8, 3.4]
    assert node_of(sim).sent.carriers["cell_v[8]"] == [Carrier("M", 400_000)]


@pytest.mark.parametrize(("part", "cells"), [("n", [1, 2, 3, 4]), ("min(n, 3)", [1, 2]), ("0", []), ("count", [])])
def test_pages_that_a_frame_does_not_tell_apart_give_only_their_shared_signals(profile, part, cells):
    dbc = "BO_ 1 M: 3 BMS\n" + signal("Part", "0|8@1+") + signal("V", "8|8@1+") + signal("SOC", "16|8@1+")
    text = sending(f'Part: "{part}"; V: "cell_v[n] * 10"; SOC: soc_percent', "period_ms: 100\n    index: {n: 4}")
    sim = decoding(profile(dbc, VARIABLES + text), CELLS)
    expected = {f"cell_v[{number}]": round(2.6 + number / 10, 1) for number in cells}
    expected["soc_percent"] = round(sim.readings.soc_percent)
    assert {name: value_sent(sim, name) for name in node_of(sim).sent.carriers} == expected


@pytest.mark.parametrize("fault", ["bad_checksum", "truncate"])
def test_a_frame_without_a_right_checksum_gives_nothing(profile, fault):
    dbc = "BO_ 1 M: 4 BMS\n" + signal("S", "0|8@1-") + signal("Count", "8|4@1+")
    dbc += signal("Sum", "12|4@1+") + signal("Crc", "24|8@1+")
    text = sending(
        "S: current_a; Count: {counter: true}; Sum: {checksum: sum8}; Crc: {checksum: crc8, include_id: true}"
    )
    sim = decoding(profile(dbc, text) | {"id_offset": 16, "pad_frames": fault != "truncate"}, {"current_a": 5})
    sim.set({"current_a": 7, "message.M.fault": fault})
    sim.run(1)
    assert value_sent(sim, "current_a") == 5
    assert node_of(sim).sent.last_frame_us > 1_900_000
    sim.set({"message.M.fault": None})
    sim.run(0.1)
    assert value_sent(sim, "current_a") == 7


def test_a_j1939_broadcast_is_reassembled_unless_a_packet_is_missing(profile):
    dbc = f"BO_ {0x98FF0045} M: 16 BMS\n" + signal("S", "112|16@1-")
    dbc += 'BA_DEF_ "ProtocolType" STRING;\nBA_ "ProtocolType" "J1939";\n'
    config = profile(dbc, sending("S: current_a", "period_ms: 1000"))
    sim = Simulation(config | {"pack": {"noise": 0}})
    sim.set({"current_a": -7})
    sim.run(1)
    frames = spelt(sim.run(1))
    assert frames[0] == "1CECFF45#20100003FF00FF00"
    for lost in range(len(frames) + 1):
        bus = Recording(config)
        bus.feed(*frames[:lost], *frames[lost + 1 :])
        assert bus["current_a"] == (-7 if lost == len(frames) else None)


def test_a_message_whose_presence_is_the_alarm_carries_its_fault(profile):
    text = sending("S: 1", "period_ms: 100\n    while: fault.isolation")
    sim = decoding(profile(one_signal("0|8@1+"), text), {"isolation_kohm": 10})
    assert value_sent(sim, "fault.isolation") is True
    sim.set({"isolation_kohm": 1000})
    sim.run(1)
    assert value_sent(sim, "fault.isolation") is False


def operations(operands, *templates):
    @st.composite
    def operation(draw):
        template = draw(st.sampled_from(templates))
        # Only the operands that the template uses are drawn, so that the limit on leaves is spent on real ones.
        kinds = (operands, operands, CONSTANTS, operands)
        return template.format(*(draw(kind) if f"{{{n}}}" in template else "" for n, kind in enumerate(kinds)))

    return operation()


CONSTANTS = st.sampled_from(["2", "10", "0.1", "-3", "273.15", "cells", "0.3"])
NUMBERS = st.recursive(
    st.sampled_from(["current_a", "voltage_v", "cell_v[3]", "cell_min_n", "count"]),
    lambda operands: operations(
        operands,
        *("({0} + {2})", "({2} - {0})", "({0} * {2})", "({0} / {2})", "({0} // {2})", "(-{0})", "round({0})"),
        *("round({0}, 1)", "abs({0})", "({0} % {2})", "({2} / {0})", "({0} + {1})", "({0} * {1})", "max({0}, {1})"),
        "({0} if charging else {1})",
    ),
    max_leaves=12,
)
FLAGS = st.recursive(
    st.sampled_from(
        [
            *("charging", "discharging", "charge_enabled", "faulted", "fault.isolation", "fault.cell_over_voltage"),
            *("warning.isolation", "(state == FAULT_OV)", "(fault_code == 1)", "(current_a > 3)", "(state + 0)"),
        ]
    ),
    lambda operands: operations(
        operands,
        *("({0} or {1})", "({0} and {1})", "(not {0})", "({0} | {1} << 1)", "({0} + {1})", "({0} ^ {1})"),
        *("({0} if {1} else {3})", "({0} == {1})", "({0} << 4 | {1})"),
    ),
    max_leaves=6,
)
LAYOUTS = st.sampled_from(["0|56@1-", "7|53@0-", "3|48@1-"])
SCALINGS = st.sampled_from(["(1,0) [0|0]", "(0.1,0) [0|0]", "(-0.5,40) [0|0]", "(0.001,-3) [0|0]"])
SITUATIONS = [
    {"current_a": 12.345, "cell.3.voltage_v": 3.123},
    {"current_a": -7.77, "cell.6.voltage_v": 3.0},
    {"isolation_kohm": 120},
    {"cell.3.voltage_v": 3.8},
    {"isolation_kohm": 10},
    {"cell.3.voltage_v": 3.3},
]


@seeded(120)
@given(expression=NUMBERS | FLAGS, layout=LAYOUTS, scaling=SCALINGS)
def test_any_expression_is_decoded_rightly_or_not_at_all(profile, expression, layout, scaling):
    dbc = "BO_ 1 M: 8 BMS\n" + signal("S", layout, scaling)
    sim = decoding(profile(dbc, VARIABLES + sending(f'S: "{expression}"')), seconds=0.1)
    node = node_of(sim)
    for inputs in SITUATIONS:
        sim.set(inputs)
        sim.run(0.3)
        alarms = node.sent.raised_alarms(node.now_us)
        assert all(any(getattr(sim.readings.fault, name) for name in group) for group in alarms)
        for name in node.sent.carriers:
            sent = node.sent.latest(name, node.now_us)
            if sent is None:
                continue
            actual = actual_value(sim.readings, name)
            if name.startswith("fault.") and sent.value and not actual:
                assert any(name.removeprefix("fault.") in group and len(group) > 1 for group in alarms)
            elif isinstance(actual, float):
                assert abs(sent.value - actual) <= sent.resolution * 1.0001
            else:
                assert sent.value == actual
