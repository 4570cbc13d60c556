import isotp
import pytest
import udsoncan
from udsoncan.client import Client
from udsoncan.connections import PythonIsoTpConnection

from tests.support import after, ask, spelt, started


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("021003", "065003003201F400"),
        ("023E00", "027E000000000000"),
        ("023E80", None),
        ("021002", "037F101200000000"),
        ("021082", "037F101200000000"),
        ("03100100", "037F101300000000"),
        ("0110", "037F101300000000"),
        ("022701", "037F271100000000"),
        ("03221234", "037F223100000000"),
        ("03220404", "037F223100000000"),
        ("022201", "037F221300000000"),
        ("0322F18C", "0662F18C626D7300"),
        ("03190101", "037F191200000000"),
        ("031902FF", "0359020900000000"),
        ("0414123456", "037F143100000000"),
        ("0722", None),
        ("0022", None),
        ("2100", None),
        ("300000", None),
        ("1007220100220100", None),
        ("1000000100000000", "3200000000000000"),
    ],
)
def test_replies(request_, reply):
    assert ask(started(), f"500#{request_}") == ([f"501#{reply}"] if reply else [])


def whole(sim, *requests):
    frames = [text[4:] for text in ask(sim, *requests, "500#300000") + spelt(sim.run(0.1), 0x501)]
    first, *rest = (bytes.fromhex(text) for text in frames if text[0] != "3")
    return (first[2:] + b"".join(part[1:] for part in rest))[: first[1]].hex().upper()


def test_identifiers_hold_frames_and_registers():
    sim = started()
    after(sim, {"cell.20.voltage_v": 3.5})
    assert whole(sim, "500#03220100") == "620100" + "04043C6401010100"
    assert whole(sim, "500#03220403") == "620403" + "5015AC59C532" + "40" + "08" + "00" * 7 + "7000"
    after(sim, {"chip.3.fault": "silent"})
    assert ask(sim, "500#03220403") == ["501#037F222200000000"]


def test_a_long_request_gets_flow_control_and_skips_unknown_identifiers():
    assert whole(started(), "500#1009221111F18C22", "500#2122F18C") == "62F18C626D73F18C626D73"


def test_flow_control_sets_the_block_and_the_gap():
    sim = started()
    ask(sim, "500#03220200", "500#310000")
    assert spelt(sim.run(0.5), 0x501) == []
    sim.send("500#300314")
    assert [round(f.timestamp, 3) for f in sim.run(0.5) if f.arbitration_id == 0x501] == [1.5, 1.52, 1.54]


@pytest.mark.parametrize(("begun", "late"), [("03220200", "300000"), ("1009220100010001", "21000100")])
def test_an_abandoned_transfer_times_out_and_the_next_works(begun, late):
    sim = started()
    assert len(ask(sim, f"500#{begun}")) == 1
    sim.run(1.1)
    assert ask(sim, f"500#{late}", "500#023E00") == ["501#027E000000000000"]


def test_reset_answers_first_and_the_fault_memory_survives():
    sim = started()
    after(sim, {"current_a": -150})
    sim.set({"current_a": 0})
    assert ask(sim, "500#021101") == ["501#0251010000000000"]
    assert sim.run(0.2) == []
    sim.run(1)
    assert ask(sim, "500#031902FF", "500#03190201") == ["501#0759020900002008", "501#0359020900000000"]


class Bytes(udsoncan.DidCodec):
    def decode(self, did_payload):
        return did_payload

    def __len__(self):
        return 48


@pytest.mark.bms(pack={"noise": 0})
@pytest.mark.parametrize("params", [{}, {"blocksize": 1, "stmin": 10}])
def test_udsoncan_reads_the_cells_and_reads_and_clears_a_fault(live_bms, params):
    live_bms.set({"cell.24.voltage_v": 3.456, "current_a": -150})
    live_bms.run_until("fault.over_current", 10)
    live_bms.set({"current_a": 0})
    stack = isotp.CanStack(live_bms.bus(), address=isotp.Address(txid=0x500, rxid=0x501), params=params)
    config = {"data_identifiers": {0x0200: Bytes()}, "p2_timeout": 5}
    with Client(PythonIsoTpConnection(stack), config) as client:
        cells = client.read_data_by_identifier_first(0x0200)
        assert (len(cells), cells[-2:]) == (48, b"\x0d\x80")
        (fault,) = client.get_dtc_by_status_mask(0xFF).service_data.dtcs
        assert (fault.id, fault.status.test_failed, fault.status.confirmed) == (0x20, True, True)
        client.clear_dtc()
        assert client.get_dtc_by_status_mask(0xFF).service_data.dtcs == []
    assert not live_bms.readings.faulted


def test_a_keep_alive_leaves_a_segmented_reply_alone():
    sim = started()
    assert ask(sim, "500#03220200", "500#023E80", "500#300005")[0].startswith("501#1033620200")
    sim.run(0.007)
    sim.send("500#023E80")
    assert [text[4:6] for text in spelt(sim.run(0.1), 0x501)] == ["23", "24", "25", "26", "27"]
