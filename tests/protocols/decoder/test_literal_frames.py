"""Frames that are typed from the specifications decode to literal values, with no battery running."""

import can
import pytest

from bmsnode.firmware.state import State
from bmsnode.protocols.decoder import Carrier, SentValue
from tests.protocols.decoder.support import Recording

LIMITS = {"charge_limit_v": 53.2, "charge_limit_a": 15.4, "discharge_limit_a": 37, "discharge_limit_v": 45}


@pytest.mark.parametrize(
    ("protocol", "frame", "expected"),
    [
        ("pylontech", "351#14029A007201C201", LIMITS),
        ("pylontech", "351#1402F6FF", {"charge_limit_a": -1, "discharge_limit_a": None}),
        ("pylontech", "356#0213F1FF9CFF", {"voltage_v": 48.66, "current_a": -1.5, "temperature_avg_c": -10}),
        ("pylontech", "35C#4000", {"charge_enabled": False, "discharge_enabled": True}),
        ("victron", "355#3E0064005418", {"soc_percent": 62.28}),
        ("victron", "355#3E00640000000000", {"soc_percent": 62}),
        ("victron", "355#3E006400FFFFFFFF", {"soc_percent": 62}),
        ("sma", "355#1D006400D90CB40C", {"soc_percent": 29}),
        ("victron", "373#E40CEE0C11012A01", {"cell_min_v": 3.3, "temperature_min_c": -0.15}),
        ("elcon", "1806E5F4#0C81024601000000", {"charge_limit_v": 320.1, "charge_limit_a": 58.2}),
        ("elcon", "1806E5F4#0C81024601000000", {"charge_enabled": False}),
        ("daly", "18904001#021000007594024E", {"voltage_v": 52.8, "current_a": -10, "soc_percent": 59}),
        ("daly", "18954001#020CE40CE50CE600", {"cell_v[4]": 3.3, "cell_v[6]": 3.302, "cell_v[1]": None}),
        ("pylontech-hv", "00004220#000000002A769470", {"charge_limit_a": 25, "discharge_limit_a": 118}),
        ("solax", "00001872#00000000FA00F401", {"charge_limit_a": 25, "discharge_available_a": 50}),
        ("growatt", "311#0238000000000000", {"charge_limit_a": 0, "charge_enabled": False}),
        ("bms", "100#0204326401010000", {"state": State.CHARGING, "balancing": True, "faulted": False}),
        ("chademo", "102#029A010E00013C00", {"charge_limit_v": 410, "charge_limit_a": 14, "soc_percent": 60}),
        ("gbt27930", "181056F4#0410AC0D02", {"charge_limit_v": 410, "charge_limit_a": 50}),
        ("nmea2000", "0DF21423#002805FF7FFFFF00", {"voltage_v": 13.2, "current_a": None, "temperature_avg_c": None}),
        ("tabos", "460#6001A01418FC1000", {"voltage_v": 52.8, "current_a": -10, "fault.over_temperature": True}),
        ("tabos", "590#43026000643C0000", {"soc_percent": 60, "soh_percent": 100}),
    ],
)
def test_a_frame_decodes_to_exact_values(protocol, frame, expected):
    bus = Recording({"protocol": protocol})
    assert bus.feed(frame) == [True]
    assert {name: bus[name] for name in expected} == expected


def test_a_value_has_its_time_and_resolution_and_a_carrier_has_its_period():
    bus = Recording({"protocol": "pylontech"})
    assert bus.latest("charge_limit_a") is None
    assert bus.decoder.last_frame_us is None
    bus.feed("351#14029A007201C201", "35C#C000", after_s=1)
    assert bus.latest("charge_limit_a") == SentValue(15.4, 1_000_000, 0.1)
    assert bus.latest("charge_enabled") == SentValue(True, 2_000_000, 0)
    assert bus.latest("power_w") is None
    assert bus.decoder.carriers["charge_limit_a"] == [Carrier("Limits", 1_000_000)]
    assert bus.decoder.shortest_period_us == 1_000_000

    polled = Recording({"protocol": "daly"}).decoder
    assert polled.carriers["cell_v[16]"] == [Carrier("CellVoltages", None)]
    assert polled.shortest_period_us is None


def test_only_the_batterys_own_frames_count():
    bus = Recording({"protocol": "pylontech", "id_offset": 0x100})
    assert bus.feed("351#14029A00", "00000451#14029A00", "405#00", "45E#") == [False, False, False, True]
    for kind in ("is_remote_frame", "is_error_frame"):
        assert not bus.decoder.feed(can.Message(arbitration_id=0x451, is_extended_id=False, **{kind: True}), 5000)
    assert bus["charge_limit_a"] is None
    assert bus.decoder.last_frame_us == 4000
    bus.feed("451#14029A00")
    assert bus["charge_limit_a"] == 15.4


def test_a_tabos_poll_is_not_the_batterys_and_a_pdo_gives_no_reading():
    bus = Recording({"protocol": "tabos", "tabos": {"switch": 2}})
    assert bus.feed("462#6210", "460#6001A01418FC1000", "192#18FCA01400001000") == [False, False, True]
    assert bus["voltage_v"] is None
    bus.feed("462#6201A01418FC1000")
    assert bus["voltage_v"] == 52.8


def test_a_short_frame_leaves_the_signals_that_it_lacks_with_their_old_time():
    bus = Recording({"protocol": "pylontech"})
    bus.feed("351#14029A007201C201", "351#14026400C8", "351#15", after_s=1)
    assert bus.latest("charge_limit_a") == SentValue(10, 2_000_000, 0.1)
    assert bus.latest("discharge_limit_a") == SentValue(37, 1_000_000, 0.1)
    assert bus.decoder.last_frame_us == 3_000_000


def test_a_coarse_signal_counts_only_when_the_fine_signal_is_overdue():
    bus = Recording({"protocol": "solax"})
    bus.feed("00001876#0000E50C0000DB0C", "00001874#0000000021002100")
    assert bus["cell_max_v"] == 3.301
    bus.feed("00001874#0000000022002100", after_s=5)
    assert bus["cell_max_v"] == 3.4


def test_a_derived_signal_is_no_carrier_beside_a_direct_signal():
    carriers = Recording({"protocol": "growatt-hv"}).decoder.carriers
    assert [carrier.message for carrier in carriers["charge_limit_v"]] == ["Limits"]


def test_a_shared_alarm_raises_all_its_faults():
    bus = Recording({"protocol": "pylontech"})
    bus.feed("359#0201000001504E")
    assert bus["fault.cell_over_voltage"] is bus["fault.pack_over_voltage"] is bus["fault.over_current"] is True
    assert bus["fault.over_temperature"] is bus["fault.discharge_over_current"] is False
    assert bus.alarms == [["cell_over_voltage", "pack_over_voltage"], ["charge_over_current", "over_current"]]
    bus.feed("359#0000000001504E")
    assert bus["fault.over_current"] is False
    assert bus.alarms == []


def test_a_general_alarm_is_raised_but_names_no_fault():
    bus = Recording({"protocol": "victron"})
    bus.feed("35A#A9AAAA02AAAAAA02")
    assert bus["faulted"] is True
    assert bus["fault.isolation"] is False
    assert [len(group) for group in bus.alarms] == [12]


def test_a_fault_code_rules_out_more_severe_faults_and_hides_the_others():
    bus = Recording({"protocol": "compact"})
    bus.feed("100#0000000032031100")
    assert bus["fault.under_temperature"] is True
    assert bus["fault.over_temperature"] is bus["fault.isolation"] is False
    assert bus["fault.cell_over_voltage"] is None


def test_a_fault_report_gives_way_to_a_newer_state():
    bus = Recording({"protocol": "bms"})
    bus.feed("101#0100030000000000")
    assert bus.alarms == [["cell_over_voltage"]]
    bus.feed("100#0100326401010000")
    assert bus["fault.cell_over_voltage"] is False
    assert bus.alarms == []


def test_a_message_that_needs_an_alarm_expires():
    bus = Recording({"protocol": "jk"})
    values = "2F4#1002A00F3C000000"
    bus.feed(values)
    assert bus["fault.cell_over_voltage"] is None
    bus.feed(values, after_s=1)
    assert bus["fault.cell_over_voltage"] is False
    bus.feed("7F4#0100000000000000")
    bus.feed(values, after_s=0.3)
    assert bus.alarms == [["cell_over_voltage"]]
    bus.feed(values, after_s=0.3)
    assert bus["fault.cell_over_voltage"] is False
    assert bus.alarms == []


def test_a_message_that_is_switched_off_carries_nothing():
    bus = Recording({"protocol": "jk", "parameters": {"charge_request": 0}})
    assert "charge_limit_a" not in bus.decoder.carriers
    assert bus.feed("1806E5F4#0C81024601000000") == [False]


def test_the_alarm_that_ended_a_session_lapses_in_the_next_session():
    bus = Recording({"protocol": "gbt27930"})
    bus.feed("101956F4#000100F0")
    bus.feed("181C56F4#3C4A014B014B4B", after_s=5)
    assert bus.alarms == [["isolation"]]
    bus.feed("181356F4#004B004B0000D0", after_s=60)
    assert bus["fault.isolation"] is False
    assert bus.alarms == []


RTS = "1CEC56F4#10090002FF001100"
BCS_1 = "1CEB56F4#01100E3C0F4A013C"
BCS_2 = "1CEB56F4#021E00FFFFFFFFFF"


@pytest.mark.parametrize(
    ("frames", "voltage_v"),
    [
        ([RTS, BCS_1, BCS_2], 360),
        ([RTS, BCS_2, BCS_1, BCS_1, BCS_2], 360),
        ([RTS.replace("1CEC", "18EC"), BCS_1, BCS_2], 360),
        ([RTS, BCS_1], None),
        ([RTS, BCS_2], None),
        ([BCS_1, BCS_2], None),
        ([RTS, BCS_1, RTS, BCS_2], None),
        ([RTS, BCS_1, "1CEC56F4#FF03FFFFFF001100", BCS_2], None),
        ([RTS, BCS_1, BCS_2[:-4]], None),
    ],
)
def test_a_j1939_transfer_gives_values_only_when_it_is_complete(frames, voltage_v):
    bus = Recording({"protocol": "gbt27930"})
    assert all(bus.feed(*frames))
    assert bus["voltage_v"] == voltage_v


DETAIL_1 = "19F21223#400B0000003C64FF"
DETAIL_2 = "19F21223#41FFFFFF3C00FFFF"


@pytest.mark.parametrize(
    ("frames", "gap_s", "soc_percent"),
    [
        ([DETAIL_1, DETAIL_2], 0.001, 60),
        ([DETAIL_1, DETAIL_2], 12, None),
        ([DETAIL_1], 0.001, None),
        ([DETAIL_2], 0.001, None),
        ([DETAIL_1, DETAIL_2.replace("#41", "#61")], 0.001, None),
    ],
)
def test_a_fast_packet_gives_values_only_when_it_is_complete(frames, gap_s, soc_percent):
    bus = Recording({"protocol": "nmea2000"})
    assert all(bus.feed(*frames, after_s=gap_s))
    assert bus["soc_percent"] == soc_percent


def test_the_decoder_follows_the_batterys_name_to_a_new_address():
    bus = Recording({"protocol": "nmea2000"})
    own_name = "0100C0FF00AA46C0"
    assert bus.feed(f"18EEFF23#{own_name}", "19F21423#0028050000FFFF00") == [True, True]
    assert bus.feed("18EEFF23#0100000000000000", "19F21423#00B0040000FFFF00") == [False, False]
    assert bus["voltage_v"] == 13.2
    assert bus.feed(f"18EEFF24#{own_name}", "19F21424#0032050000FFFF00") == [True, True]
    assert bus["voltage_v"] == 13.3
