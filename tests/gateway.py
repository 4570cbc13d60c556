"""A small gateway between any two protocols, with the habits of good programs and the flaws of bad ones.

The gateway reads the battery as the display does. It speaks through a second node, whose readings it overrides.
"""

import can

from bmsnode.sim.loader import build_nodes, document
from tests.display import SECOND_US, Display

LIMITS_A = ("charge_limit_a", "discharge_limit_a")
FLAGS = {"charge_enabled": "charge_limit_a", "discharge_enabled": "discharge_limit_a"}
DEFAULT_VALUES = {"charge_limit_a": 25, "discharge_limit_a": 25}
# Each flaw changes the values in place.
FLAWS = {
    "limits-current": lambda values: values.update(charge_limit_a=values["charge_limit_a"] or 100),
    "limits-voltage": lambda values: values.update(discharge_limit_v=values["charge_limit_v"] * 0.75),
    "limits-low": lambda values: values.update(
        charge_limit_a=values["charge_limit_a"] and max(5, values["charge_limit_a"])
    ),
    "raises-cvl": lambda values: values.update(charge_limit_v=values["charge_limit_v"] + 0.3),
    "lowers-dvl": lambda values: values.update(discharge_limit_v=values["discharge_limit_v"] - 0.3),
    "lowers-cvl": lambda values: values.update(charge_limit_v=values["charge_limit_v"] - 0.5),
    "caps-at-30-a": lambda values: values.update(charge_limit_a=min(30, values["charge_limit_a"])),
    "always-enabled": lambda values: values.update(discharge_enabled=True),
    "own-soh": lambda values: values.update(soh_percent=100),
    "alarms-together": lambda values: values.update(
        {"fault.over_temperature": values["fault.over_temperature"] and not values["fault.cell_over_voltage"]}
    ),
    # Of the faults that share an alarm in Pylontech's protocol, this good gateway names only one.
    "names-one-fault": lambda values: values.update(
        dict.fromkeys(["fault.pack_over_voltage", "fault.communication", "fault.balancing", "fault.precharge"], False)
    ),
    "drops-heat": lambda values: values.update({"fault.over_temperature": False}),
    "drops-system-error": lambda values: values.update(
        {
            f"fault.{name}": False
            for name in ("communication", "balancing", "precharge", "isolation", "contactor_welded")
        }
    ),
    "heat-is-also-cold": lambda values: values.update({"fault.under_temperature": values["fault.over_temperature"]}),
}


class Gateway(Display):
    def __init__(self, sim, *quirks):
        super().__init__(sim, *(quirk for quirk in quirks if quirk not in FLAWS))
        self._flaws = [FLAWS[quirk] for quirk in quirks if quirk in FLAWS]
        self._network = sim._network
        spec = self._node.spec.second_bus
        pack = self._node.config.pack
        config = {"protocol": spec.keys.protocol, "pack": {"cells": pack.cells, "sensors": pack.sensors}}
        (self._speaker,) = build_nodes([document({**config, "parameters": spec.keys.parameters})])
        self._speaker.power_on()
        self._network.second_bus.clients.append(self)
        self._overrides = {}
        self._first_limits = {}
        self._online_us = None

    def receive_frames(self, frames):
        for frame in frames:
            self._speaker.receive(frame)

    def _think(self, now_us):
        super()._think(now_us)
        values = self._to_forward(now_us)
        if values and values != self._overrides:
            self._overrides = values
            self._speaker.set({f"override.{name}": value for name, value in values.items()}, quiet=True)
        self._speaker.advance(now_us)
        frames = self._speaker.transmitter.outbox
        self._speaker.transmitter.outbox = []
        if "chatters" in self.quirks:
            self._send(can.Message(arbitration_id=0x7A0, is_extended_id=False, data=bytes(8)))
        for frame in frames:
            if values and not ("sends-no-temperatures" in self.quirks and frame.arbitration_id == 0x373):
                self._send(frame)

    def _send(self, frame):
        self._network.deliver(self._network.second_bus, frame, self)

    def _to_forward(self, now_us):
        """Return the readings to send, or None to stay silent."""
        values = dict(self._values)
        if not values.pop("online", False):
            self._online_us = None
            return self._without_a_battery()
        self._online_us = self._online_us or now_us
        if now_us < self._online_us + 1.2 * SECOND_US:
            return None  # Some of the battery's messages have yet to come.
        if "resumes-slowly" in self.quirks and now_us < self._online_us + 12 * SECOND_US:
            return None

        # A real battery's general alarms follow from the others, so they must not be forced.
        values.pop("faulted", None)
        values.pop("warned", None)
        for flag, limit in FLAGS.items():
            if values.get(flag) is False and "ignores-flags" not in self.quirks:
                values[limit] = 0
            elif limit not in values:
                values[limit] = 50
        for flaw in self._flaws:
            flaw(values)
        self._first_limits = self._first_limits or {name: values[name] for name in LIMITS_A}
        if "silence-lower-limits" in self.quirks and now_us < self._online_us + 6 * SECOND_US:
            values |= self._first_limits
        return values

    def _without_a_battery(self):
        if "sends-zeros" in self.quirks:
            return self._overrides | dict.fromkeys([*LIMITS_A, "charge_limit_v", "discharge_limit_v"], 0)
        if "silence-from-start" in self.quirks and not self._first_limits:
            return DEFAULT_VALUES
        if "raises-in-silence" in self.quirks and self._first_limits:
            return self._overrides | {"charge_limit_a": 100}
        if "stops-only-charging" in self.quirks and self._first_limits:
            return self._overrides | {"charge_limit_a": 0}
        return None
