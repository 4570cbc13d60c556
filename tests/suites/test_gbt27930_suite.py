"""The example charger passes the `gbt27930` suite, and each test case catches a charger that has just its flaw."""

import threading
from unittest import SkipTest

import can
import gbt27930_charger as example
import pytest

from bmsnode import ExpectationError, Simulation
from bmsnode.suites import cases_of
from tests.support import message

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CASES = list(cases_of("gbt27930"))
CCS = "1812F456#F70E760E0000FD"
LASTING_MESSAGES = ("CHM", "CRM", "CML", "CCS", "CST")
BRIEF_MESSAGES = ("CRO", "CSD", "CEM")


def play(case, charger=example.Charger, cells=4):
    """Play one test case against a class of charger, and return the seconds that it took."""

    def run():
        bus = can.Bus()
        charger(bus).run()
        while True:
            bus.recv(1)

    sim = Simulation({"protocol": "gbt27930", "pack": {"cells": cells, "capacity_ah": 100}})
    with sim.virtual_time():
        threading.Thread(target=run).start()
        sim.play(f"gbt27930/{case}")
    return sim.time_s


def misreading(misread_name, alter):
    class Misreading(example.Charger):
        def receive(self, name, data):
            super().receive(name, alter(data) if name == misread_name else data)

    return Misreading


def sending(altered_name, alter):
    class Sending(example.Charger):
        def send(self, name, data):
            super().send(name, alter(data) if name == altered_name else data)

    return Sending


def regulating_to(set_point_v):
    class Regulating(example.Charger):
        def demand_v(self):
            return set_point_v(super().demand_v())

    return Regulating


class Edition2011(example.Charger):
    def send(self, name, data):
        if name != "CHM":
            super().send(name, data[: {"CML": 6, "CCS": 6, "CSD": 5}.get(name)])


@pytest.mark.long
def test_the_example_passes_the_whole_suite_in_under_20_minutes():
    assert sum(play(case) for case in CASES) < 20 * 60


def test_every_description_says_what_the_charger_must_do():
    descriptions = [case.description for case in cases_of("gbt27930").values()]
    assert all(text.startswith("The charger must ") and text.endswith(".") for text in descriptions)


FLAWS = {
    "session": misreading("BSD", lambda data: b""),
    "demand-current": misreading("BCL", lambda data: data[:2] + b"\xac\x0d" + data[4:]),
    "demand-voltage": misreading("BCL", lambda data: b"\x00\x20" + data[2:]),
    "pause": misreading("BSM", lambda data: data[:6] + b"\xd0"),
    "stop-bst": misreading("BST", lambda data: b""),
    "stop-bsm-voltage": misreading("BSM", lambda data: data[:5] + bytes([data[5] & 0xFC, data[6]])),
    "stop-bsm-current": misreading("BSM", lambda data: data[:5] + bytes([data[5] & 0xCF, data[6]])),
    "stop-bsm-temperature": misreading("BSM", lambda data: data[:5] + bytes([data[5] & 0x3F, data[6]])),
    "stop-bsm-insulation": misreading("BSM", lambda data: data[:6] + bytes([data[6] & 0xFC])),
}


@pytest.mark.long
@pytest.mark.parametrize("case", FLAWS)
def test_a_charger_with_just_that_flaw_fails(case):
    with pytest.raises(ExpectationError, match=r"^expected ") as failure:
        play(case, FLAWS[case])
    assert "asked_a > device" not in str(failure.value)


@pytest.mark.long
def test_a_charger_that_adds_5_v_to_the_demand_fails():
    with pytest.raises(ExpectationError, match=r"expected asked_a <= device\.tolerance_a"):
        play("demand-voltage", regulating_to(lambda demand_v: demand_v + 5), cells=112)


@pytest.mark.long
@pytest.mark.parametrize("gain", [0.995, 1.005])
def test_a_charger_whose_voltage_is_half_a_percent_off_passes(gain):
    assert play("demand-voltage", regulating_to(lambda demand_v: demand_v * gain), cells=112) > 30


@pytest.mark.long
def test_a_charger_that_ignores_a_demand_under_its_range_fails():
    with pytest.raises(ExpectationError, match=r"expected asked_a <= device\.tolerance_a"):
        play("demand-voltage", regulating_to(lambda demand_v: demand_v if demand_v > 250 else 750), cells=112)


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "frame", "words"),
    [
        *((case, CCS, "silent_s.CCS > 1") for case in ("stop-bst", "stop-bsm-current", "timeout-bsd")),
        ("demand-voltage", "1812F456#4C1D760E0000FD", "OutputVoltage"),
        ("demand-current", "1808F456#1C257C01960FA00F", "LargestCurrent"),
    ],
)
def test_a_charger_that_never_ends_its_current_or_breaks_its_stated_limits_fails(case, frame, words):
    class AlsoSending(example.Charger):
        def charge(self):
            self.bus.send_periodic(message(frame), 0.007)
            super().charge()

    with pytest.raises(ExpectationError, match=f"expected .*{words}"):
        play(case, AlsoSending)


@pytest.mark.long
@pytest.mark.parametrize("case", ["timeout-bst", "timeout-bsd"])
def test_a_charger_may_restart_the_session_after_its_time_out(case, capsys):
    play(case)
    assert capsys.readouterr().out.split("has failed")[1].splitlines()[1:] == ["charging"]


@pytest.mark.long
@pytest.mark.parametrize("factor", [0.4, 6])
@pytest.mark.parametrize("name", example.TIMEOUTS)
def test_a_charger_that_times_out_too_early_or_too_late_fails(name, factor, monkeypatch):
    timeout = example.TIMEOUTS[name]
    monkeypatch.setitem(example.TIMEOUTS, name, timeout._replace(seconds=timeout.seconds * factor))
    with pytest.raises(ExpectationError, match="expected silent_s.CEM" if factor < 1 else "expected heard.CEM"):
        play("timeout-" + name.lower().replace(" ", "-"))


@pytest.mark.parametrize("factor", [0.4, 3])
@pytest.mark.parametrize("name", LASTING_MESSAGES)
def test_a_wrong_period_fails(name, factor, monkeypatch):
    monkeypatch.setitem(example.PERIODS_S, name, example.PERIODS_S[name] * factor)
    with pytest.raises(ExpectationError, match=f"expected the message {name}.*\n.*mean period"):
        play(f"message-{name.lower()}")


@pytest.mark.parametrize("factor", [0.4, 3])
@pytest.mark.parametrize("name", BRIEF_MESSAGES)
def test_a_wrong_period_of_a_brief_message_is_a_warning(name, factor, monkeypatch):
    monkeypatch.setitem(example.PERIODS_S, name, example.PERIODS_S[name] * factor)
    with pytest.warns(UserWarning, match=f"expected the message {name}"):
        play(f"message-{name.lower()}")


@pytest.mark.long
@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_periods_that_are_a_fifth_off_pass(factor, monkeypatch):
    monkeypatch.setattr(example, "PERIODS_S", {name: factor * period_s for name, period_s in example.PERIODS_S.items()})
    assert all(play(f"message-{name.lower()}") for name in LASTING_MESSAGES + BRIEF_MESSAGES)


@pytest.mark.parametrize("name", ["CRM", "CML", "CRO", "CCS", "CST", "CSD", "CEM"])
def test_a_message_that_lacks_a_byte_fails(name):
    with pytest.raises(ExpectationError, match=f"expected the message {name}.*\n.*had . bytes"):
        play(f"message-{name.lower()}", sending(name, lambda data: data[:-1]))


@pytest.mark.parametrize("name", ["CHM", "CRO", "CST", "CEM"])
def test_a_padded_message_is_a_warning(name):
    with pytest.warns(UserWarning, match="had 8 bytes"):
        play(f"message-{name.lower()}", sending(name, lambda data: data.ljust(8, b"\xff")))


def test_ccs_may_be_padded():
    assert play("message-ccs", sending("CCS", lambda data: data + b"\xff"))


def test_a_charger_of_2011_may_send_its_shorter_messages_and_no_chm():
    assert all(play(f"message-{name}", Edition2011) for name in ("cml", "ccs", "csd"))
    with pytest.raises(SkipTest, match=r"session\.handshake"):
        play("message-chm", Edition2011)
