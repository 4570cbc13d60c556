import queue

import canopen
import pytest

from bmsnode import Simulation
from tests.support import after, ask, eventually, spelt, started

TABOS = {"protocol": "tabos"}
DISABLE = "610#2300180190010080"
ENABLE = "610#2300180190010000"


def vendor_sample(config=TABOS):
    sim = started(config, cells=8)
    after(sim, {f"cell.{n}.voltage_v": 2.96 for n in range(1, 9)} | {"current_a": -0.08})
    return sim


def test_the_vendors_exchanges():
    sim = vendor_sample()
    assert ask(sim, "610#4000600000000000") == ["590#43006000F8FF4009"]
    assert ask(sim, "610#2B001805F4010000") == ["590#6000180500000000"]
    assert spelt(sim.run(1.01)) == ["190#F8FF400900000000"] * 2
    assert ask(sim, "610#2B001805E8030000", "610#4000180500000000")[1] == "590#4B001805E8030000"
    assert ask(sim, "610#4000180200000000") == ["590#4F001802FF000000"]
    assert ask(sim, "610#2F001802FE000000") == ["590#6000180200000000"]


def test_the_ros_driver_gets_its_three_replies_within_the_5_ms_that_it_waits(publishing):
    publishing(
        voltage_v=26.4, current_a=-2.0, time_to_full_min=0.0, time_to_empty_min=900.0, soc_percent=60.0,
        soh_percent=100.0, remaining_ah=30.0, remaining_wh=768.0, temperature_max_c=25.0,
    )  # fmt: skip
    sim = Simulation(TABOS | {"tabos": {"switch": 1}})
    sim.run(1)
    sim.send("461#61")
    assert spelt(sim.run(0.005)) == ["461#6101500A38FF0000", "461#6102000084033C64", "461#6103B80B001EFA00"]


def test_boots_up_and_then_is_silent():
    assert spelt(Simulation(TABOS | {"tabos": {"switch": 3}, "pad_frames": True}).run(5)) == ["713#00"]


def test_nmt_guarding_and_heartbeat():
    sim = started(TABOS | {"tabos": {"autostart": False}})
    seen = ask(sim, "710#R", "000#0111", "710#R", "000#0100", "710#R", "000#0210", "710#R", "610#4000100000000000")
    assert seen == ["710#7F", "710#FF", "710#05", "710#84"]
    assert ask(sim, "000#8010", "610#2217100064000000", "710#R") == ["590#6017100000000000"]
    assert spelt(sim.run(0.35)) == ["710#7F"] * 3
    assert ask(sim, "000#8210") == ["710#00"] and sim.run(1) == []
    assert ask(sim, "000#8110") == [] and spelt(sim.run(0.4)) == ["710#00"]


@pytest.mark.parametrize(
    ("requests", "abort"),
    [
        (["4000200000000000"], "00200000000206"),
        (["4000180400000000"], "00180411000906"),
        (["2300600000000000"], "00600002000106"),
        (["2317100000000000"], "17100012000706"),
        (["2F17100000000000"], "17100013000706"),
        (["2117100000100000"], "17100012000706"),
        (["2017100000000000", "0000000000000000"], "17100012000706"),
        (["2F001802F5000000"], "00180230000906"),
        (["2300180191010000"], "00180130000906"),
        (["2F001A0000000000"], "001A0030000906"),
        ([DISABLE[4:], "23001A0110001710"], "001A0141000406"),
        ([DISABLE[4:], "23001A0320000460", "2F001A0003000000"], "001A0042000406"),
        (["2310100100000000"], "10100120000008"),
        (["E000100000000000"], "00100001000405"),
        (["C017100000000000"], "17100001000405"),
        (["6000000000000000"], "00000001000405"),
        (["4008100000000000", "7000000000000000"], "08100000000305"),
    ],
)
def test_aborts(requests, abort):
    assert ask(started(TABOS), *(f"610#{request}" for request in requests))[-1] == f"590#80{abort}"


def test_segmented_transfers_and_the_block_fallback():
    sim = started(TABOS)
    seen = ask(sim, "610#A40910007F200000", "610#6000000000000000", "610#7000000000000000")
    assert seen == ["590#4109100009000000", "590#0073696D756C6174", "590#1B65640000000000"]  # "simulated"
    seen = ask(sim, "610#2117100002000000", "610#0BE8030000000000", "610#4017100000000000")
    assert seen == ["590#6017100000000000", "590#2000000000000000", "590#4B171000E8030000"]


def test_an_abandoned_transfer_times_out_and_the_next_works():
    sim = started(TABOS)
    ask(sim, "610#4008100000000000")
    assert spelt(sim.run(3)) == ["590#8008100000000405"]
    assert ask(sim, "610#40", "610#8000000000000000", "610#4001100000000000") == ["590#4F01100000000000"]


def test_tpdos_follow_sync_the_inhibit_time_and_the_state():
    sim = started(TABOS)
    ask(sim, "610#2F02180202000000")
    assert ask(sim, *["080#"] * 5) == ["390#FA000000"] * 2
    ask(sim, DISABLE, "610#2B001803D0070000", "610#2B0018050A000000")
    assert sim.run(1) == []
    ask(sim, ENABLE)
    assert len(sim.run(1.01)) == 5
    assert ask(sim, "000#8010", "080#", "080#") == [] and sim.run(1) == []


def test_stored_parameters_survive_a_reset_until_load():
    sim = started(TABOS)
    assert ask(sim, "610#2B17100064000000", "610#2310100173617665")[1] == "590#6010100100000000"
    ask(sim, "000#8110")
    assert spelt(sim.run(0.35)) == ["710#00", "710#05"]
    ask(sim, "610#231110016C6F6164", "000#8210")
    assert sim.run(1) == []


def test_emcy_as_faults_come_and_go():
    sim = started(TABOS)
    sim.set({"cell.1.voltage_v": 3.8, "sensor.1.temperature_c": 70})
    assert spelt(sim.run(0.1)) == ["090#00400D1000000000", "090#00300D0100000000"]
    sim.set({"sensor.1.temperature_c": None})
    assert spelt(sim.run(0.1)) == ["090#0000050100000000"]


def test_the_polled_protocol():
    sim = vendor_sample(TABOS | {"tabos": {"switch": 2}})
    after(sim, {"current_a": -10, "sensor.1.temperature_c": -5, "sensor.2.temperature_c": -1})
    replies = ask(sim, "462#62")
    assert replies[:2] == ["462#6201400918FC2000", "462#62020000B4003C64"]
    assert (replies[2][:12], replies[2][-4:]) == ("462#6203B80B", "F6FF")
    assert ask(sim, "462#6200000000000000") == replies
    assert ask(sim, "462#6240", "462#6220") == ["462#6204000000000000", replies[1]]
    assert ask(sim, *replies, "462#60", "460#60", "462#6250", "462#") == []
    assert ask(sim, "612#4002600000000000") == ["592#43026000643CB400"]


@pytest.mark.bms(protocol="tabos")
def test_the_canopen_package_as_master(live_bms, cli, write):
    network = canopen.Network(live_bms.bus())
    network.NOTIFIER_CYCLE = 0.05
    with network.connect():
        network.scanner.search(limit=20)
        assert eventually(lambda: network.scanner.nodes) == [0x10]
        node = network.add_node(0x10, str(write("tabos.eds", cli("export", "eds").stdout)))
        node.sdo.RESPONSE_TIMEOUT = 5
        for item in node.object_dictionary.values():
            for variable in item.values() if hasattr(item, "values") else [item]:
                value = variable.decode_raw(node.sdo.upload(variable.index, variable.subindex))
                assert variable.pdo_mappable or value == variable.default, variable.name

        beats = queue.Queue()
        frames = queue.Queue()
        emergencies = queue.Queue()
        node.nmt.add_heartbeat_callback(beats.put)
        node.emcy.add_callback(emergencies.put)
        node.nmt.start_node_guarding(0.05)
        node.nmt.state = "STOPPED"
        eventually(lambda: beats.get(timeout=10) == 4)
        node.nmt.stop_node_guarding()
        node.nmt.state = "RESET"
        eventually(lambda: beats.get(timeout=10) == 0)

        node.tpdo.read()
        node.rpdo.read()
        node.rpdo.save()
        pdo = node.tpdo[1]
        pdo.clear()
        pdo.add_variable(0x6004)
        pdo.add_variable(0x1001)
        pdo.add_callback(lambda mapped: frames.put((mapped[0x6004].raw, len(mapped.data))))
        pdo.trans_type = 254
        pdo.event_timer = 20
        pdo.save()
        assert frames.get(timeout=10) == (pytest.approx(250, abs=1), 5)
        pdo.trans_type = 1
        pdo.save()
        frames.queue.clear()
        network.sync.transmit()
        node.sdo.upload(0x1000, 0)
        assert frames.qsize() == 1

        for celsius, code in ((70, 0x4000), (None, 0)):
            live_bms.set({"sensor.1.temperature_c": celsius})
            assert emergencies.get(timeout=10).code == code


@pytest.mark.parametrize("threshold", ["00", "03"])
def test_a_block_upload_that_may_not_fall_back_is_aborted(threshold):
    assert ask(started({"protocol": "tabos"}), f"610#A40060007F{threshold}0000") == ["590#8000600001000405"]


def test_a_tpdo_never_offers_a_remote_request():
    sim = started({"protocol": "tabos"})
    read = "610#4000180100000000"
    assert ask(sim, read, "610#2300180190010000", read)[::2] == ["590#4300180190010040"] * 2
