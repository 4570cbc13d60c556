"""A small display for any protocol, with the habits of good programs and the flaws of bad ones.

The display reads the frames with bmsnode's decoder, and polls if the battery needs that. It runs as a script on the
simulation's network, so it needs no thread. A flaw has the name of the test case that must catch it.
"""

import math
import struct
from collections.abc import Callable
from typing import NamedTuple

import can

from bmsnode.protocols.address import EXTENDED, ID_BITS
from bmsnode.protocols.decoder import ReadingsDecoder

STEP_US = 100_000
SECOND_US = 1_000_000
TIMEOUT_US = 5 * SECOND_US
DALY_REQUESTS = [f"18{command:02X}0140#{'00' * 8}" for command in range(0x90, 0x99)]
REQUESTS = {
    "daly": [*DALY_REQUESTS, f"18500140#{'00' * 8}"],
    "pylontech-hv": [f"00004200#{what}00000000000000" for what in ("00", "02")],
    "byd-hv": [f"151#01{'00' * 7}"],
    "foxess": [f"00001871#01000100{detail}000000" for detail in ("00", "01", "02", "04")],
}
NEED_OTHER_READINGS = {"values-rest", "limits-voltage", "enable-flags", "warnings", "wrong-direction"}
NMEA_DC_DETAIL = 0x1F212


class Display:
    def __init__(self, sim, *quirks):
        self.quirks = set(quirks)
        self._sim = sim
        self._node = node = sim._network.nodes[0]
        self._bus = sim.bus()
        id_offset = node.id_offset + (1000 if "other-address" in quirks and node.config.parameters else 0)
        self._decoder = ReadingsDecoder(node.spec.protocol, node.spec.compiled_profile, id_offset)
        self.names = [name for name in self._decoder.carriers if name not in ("state", "fault_code")]
        self._alive_us = None
        self._has_timed_out = False
        self._values = {}
        self._published = {}
        self._packet = b""
        self._spliced_min = None
        self._hot_us = -math.inf

    def understand_only(self, names):
        """Save time by decoding only these readings, and those that the flaws depend on."""
        if not self.quirks & NEED_OTHER_READINGS:
            self.names = [name for name in self.names if name in names]

    def start(self):
        self._sim._network.start(self._run())

    def shown(self, name):
        """Return an output as a Python callable would."""
        return self._values.get(name)

    def _run(self):
        now_us = STEP_US // 2
        while True:
            yield now_us
            self._sim._network.publish()
            while self._bus._rx_queue:
                self._receive(self._bus._rx_queue.popleft(), now_us)
            step = now_us // STEP_US
            is_tired = "asks-nothing" in self.quirks or ("asks-once" in self.quirks and step)
            if step % 10 == 0 and not is_tired:
                self._poll()
            self._think(now_us)
            if "every-10-s" in self.quirks and step % 100 == 7:
                self._publish(self._values, now_us)
            if "on-change" in self.quirks:
                changes = {name: value for name, value in self._values.items() if self._published.get(name) != value}
                self._publish(changes, now_us)
            now_us += STEP_US

    def _poll(self):
        network = self._sim._network
        for request in REQUESTS.get(self._node.spec.protocol.name, []):
            can_id, data = request.split("#")
            frame = can.Message(
                arbitration_id=int(can_id, 16), is_extended_id=len(can_id) > 3, data=bytes.fromhex(data)
            )
            network.deliver(network.bus_of(self._node), frame, self._bus)

    def _publish(self, values, now_us):
        for name, value in values.items():
            is_swallowed = "misses-changes" in self.quirks and name in self._published
            if name in self._node.outputs.names and not is_swallowed:
                self._published[name] = value
                self._node.outputs.show(name, value, now_us)

    def _receive(self, frame, now_us):
        if "frames-foreign" in self.quirks:
            frame = can.Message(arbitration_id=frame.arbitration_id & 0x3FF, is_extended_id=False, data=frame.data)
        if "frames-short" in self.quirks:
            address = frame.arbitration_id | (EXTENDED if frame.is_extended_id else 0)
            padded = frame.data.ljust(8, b"\0")
            frame = can.Message(arbitration_id=address & ID_BITS, is_extended_id=frame.is_extended_id, data=padded)
        if "frames-lost-in-message" in self.quirks and frame.arbitration_id >> 8 & 0x1FFFF == NMEA_DC_DETAIL:
            self._splice(frame.data)
        if self._decoder.feed(frame, now_us) or "silence-other-node" in self.quirks:
            self._alive_us = now_us

    def _splice(self, data):
        """Join a fast packet without looking at its sequence counter."""
        if data[0] & 0x1F == 0:
            self._packet = bytes(data[2:])
        elif self._packet:
            (minutes,) = struct.unpack_from("<H", self._packet + data[1:], 5)
            self._spliced_min = None if minutes == 0xFFFF else minutes
            self._packet = b""

    def _think(self, now_us):
        if self._alive_us is None:
            self._values = dict.fromkeys(self.names, 0) if "zero-placeholder" in self.quirks else {}
            self._values["online"] = False
            return
        timeout_us = 18 * SECOND_US if "silence" in self.quirks else TIMEOUT_US
        is_online = now_us - self._alive_us < timeout_us
        if "healthy-long" in self.quirks and now_us > 60 * SECOND_US:
            is_online = False
        self._has_timed_out |= not is_online
        if "silence-recovery" in self.quirks and self._has_timed_out:
            is_online = False
        if "lags-5-s" in self.quirks and now_us // STEP_US % 50 != 2:
            return

        values = {}
        for name in self.names:
            sent = self._decoder.latest(name, now_us)
            if sent is not None:
                values[name] = self._digest(name, sent, now_us)
        if values.get("fault.over_temperature"):
            self._hot_us = now_us
        if "holds-alarm-6-s" in self.quirks and now_us - self._hot_us < 6 * SECOND_US:
            values["fault.over_temperature"] = True
        self._values = self._with_flaws(values)
        if not is_online and "zero-placeholder" in self.quirks:
            self._values = dict.fromkeys(self.names, 0)
        self._values["online"] = is_online

    def _digest(self, name, sent, now_us):
        value = sent.value
        if isinstance(value, bool | int):
            return value
        if "frames-lost" in self.quirks and name == "soc_percent" and 1.5 < (now_us - sent.time_us) / SECOND_US < 3:
            return 255
        if "rounds" in self.quirks:
            return f"{value:.1f}"
        if "truncates" in self.quirks:
            return str(math.trunc(value))
        return value

    def _with_flaws(self, values):
        for quirk in self.quirks:
            if quirk in VALUE_FLAWS:
                names, flaw = VALUE_FLAWS[quirk]
                values |= {name: flaw(values[name], values) for name in names.split() if name in values}
            if quirk.startswith("alarm-"):
                values["fault." + quirk.removeprefix("alarm-").replace("-", "_")] = False
        if "sticky-alarm" in self.quirks and self._values.get("fault.over_temperature"):
            values["fault.over_temperature"] = True
        if self._spliced_min is not None and "time_to_empty_min" in values:
            values["time_to_empty_min"] = self._spliced_min
        return values


def signed(value, step, bits):
    half = step * 2 ** (bits - 1)
    return (value + half) % (2 * half) - half


class ValueFlaw(NamedTuple):
    outputs: str
    change: Callable  # This function gets the right value, and all the right values.


_VALUE_FLAWS = {
    "values-rest": ("soc_percent", lambda _, right: right["soh_percent"]),
    "values-charging": ("current_a", lambda value, _: min(value, 0)),
    "values-discharging": ("current_a", lambda value, _: value % 6553.6),
    "values-high-current": ("current_a", lambda value, _: signed(value, 0.01, 16)),
    "values-extreme-current": ("current_a", lambda value, _: max(-500, min(value, 500))),
    "values-frost": ("temperature_avg_c", lambda value, _: value % 6553.6),
    "values-empty": ("soc_percent", lambda value, _: value or 100),
    "values-full": ("soc_percent", lambda value, _: value % 100),
    "values-small-pack": ("voltage_v", lambda value, _: max(value, 30)),
    "values-large-pack": ("voltage_v", lambda value, _: value % 65.536),
    "values-balancing": ("cell_balancing[4]", lambda *_: False),
    "limits-current": ("charge_limit_a", lambda value, _: value or 100),
    "limits-voltage": ("discharge_limit_v", lambda _, right: right["charge_limit_v"] * 0.8),
    "enable-flags": ("discharge_enabled", lambda _, right: right["charge_enabled"]),
    "warnings": ("warning.under_temperature", lambda _, right: right["warning.over_temperature"]),
    "reversed": ("current_a", lambda value, _: -float(value)),
    "times-10": ("voltage_v", lambda value, _: value * 10),
    "coulombs": ("remaining_ah", lambda value, _: value * 3600),
    "arbitrary": ("soh_percent", lambda *_: 251),
    "offset": ("temperature_avg_c", lambda value, _: value + 40),
    "swapped": (
        "charge_limit_a discharge_limit_a",
        lambda value, right: right["charge_limit_a"] + right["discharge_limit_a"] - value,
    ),
    "drops-a-sensor": ("temperature_c[3]", lambda _, right: right["temperature_c[2]"]),
    "wrong-direction": (
        "fault.charge_over_current",
        lambda value, right: value or right["fault.discharge_over_current"],
    ),
}
VALUE_FLAWS = {name: ValueFlaw(*flaw) for name, flaw in _VALUE_FLAWS.items()}
