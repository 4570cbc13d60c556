"""One battery, as a pure function of time and frames.

The node has no clock, socket or file. Its driver calls `advance` with the time, hands it frames and
inputs, and empties `outbox` and `events`. `advance(t)` does everything that is due *before* t, so a
change made at a tick's instant shows in that tick.
"""

import json
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from random import Random
from typing import Any, NamedTuple

import can
from can.util import dlc2len, len2dlc

from bmsnode.ad7280a.layout import Board, Layout
from bmsnode.config import NodeConfig
from bmsnode.firmware.controller import Firmware, check_command
from bmsnode.firmware.gauge import Gauge
from bmsnode.firmware.monitor import Monitor
from bmsnode.firmware.protection import Change
from bmsnode.firmware.readings import Readings
from bmsnode.firmware.settings import Settings, changed
from bmsnode.firmware.state import State
from bmsnode.inputs import MESSAGE_FAULTS, Vocabulary, World
from bmsnode.pack.circuit import Pack
from bmsnode.pack.model import CellModel
from bmsnode.pack.sensors import Sensors
from bmsnode.protocols.protocol import Protocol
from bmsnode.protocols.service import EXTENDED, ID_BITS, address_of
from bmsnode.protocols.services import settings as settings_service
from bmsnode.ticks import MS_US, SECOND_US, TICK_S, TICK_US

RESET_SILENCE_US = 200 * MS_US
REPEAT_US = 1500 * MS_US  # the same remark again within this time is not news
MAX_REMARKS = 32  # different ones within REPEAT_US
MAX_WAITING_STORES = 16


@dataclass(frozen=True)
class Blueprint:
    config: NodeConfig
    cell: CellModel
    protocol: Protocol


class Event(NamedTuple):
    time_us: int
    kind: str
    text: str

    def __str__(self) -> str:
        return f"{self.time_us / SECOND_US:9.1f} s  {self.text}"


class Store(NamedTuple):
    section: str
    values: dict[str, Any]
    done: Callable[[bool], None]


class Node:
    def __init__(self, blueprint: Blueprint) -> None:
        config = self.config = blueprint.config
        self.blueprint = blueprint
        self.name, self.id_offset = config.name, config.id_offset
        self.configured: Settings = config
        self.channel = "vcan0"
        self.now_us = self.due_us = self.tick_due_us = 0
        self.outbox: list[can.Message] = []
        self.events: list[Event] = []
        self.history: deque[Event] = deque(maxlen=100)
        self.latest: dict[tuple[str, int], can.Message] = {}  # by message and page
        self.inputs: dict[str, Any] = {}
        self.message_faults: dict[str, str] = {}
        self.saved: dict[str, dict[str, Any]] = {}
        self.stores: list[Store] | None = None  # a driver that can keep state gives it a list, and works it off

        random, layout = Random(config.seed), Layout(config.pack.cells)
        self.pack = Pack(config.pack, blueprint.cell, random)
        self.gauge = Gauge(blueprint.cell, config.pack.capacity_ah, config.pack.soc_percent)
        self.board = Board(layout)
        self._sensors = Sensors(config.pack.noise, random)
        self._world = World(config.pack, self.pack, self._sensors, self.board, self.gauge, self.message_faults)
        self._sensed_cells = [self.pack.cells[first + 2] for first in layout.first_cell]
        self.firmware = Firmware(config, Monitor(layout, self.board.chains), self.gauge)

        self.services = blueprint.protocol.attach(self, layout.cells, config.tabos)
        self.sends = {name: a + self.id_offset for s in self.services for name, a in s.sends.items()}
        self.listens = {a + self.id_offset: service for service in self.services for a in service.listens}
        faults: dict[str, tuple[str, ...]] = dict.fromkeys(self.sends, MESSAGE_FAULTS[:3])
        for message in blueprint.protocol.outgoing(layout.cells):
            faults[message.name] += ("bad_counter",) * any(page.counters for page in message.pages)
            faults[message.name] += ("bad_checksum",) * any(page.checksums for page in message.pages)
        self.vocabulary = Vocabulary(layout, faults)

        self._counts = dict.fromkeys(("frames_sent", "frames_received", "frames_rejected"), 0)
        self._remarks: dict[str, int] = {}
        self._state: State | None = None
        self._restart_us: int | None = None
        self._had_faults = self._announcing = False

    def power_on(self) -> None:
        """Starts the firmware from the configuration and from `saved`."""
        if saved := self.saved.get(settings_service.SECTION):
            self.firmware.configure(changed(self.config, saved))
        # A first look, so that nobody who asks before the first tick is told of a pack at 0 V.
        self._present()
        self.firmware.monitor.scan()
        self.firmware.publish()
        for service in self.services:
            service.start()

    @property
    def readings(self) -> Readings:
        return self.firmware.readings

    def counters(self) -> dict[str, int]:
        drivers = self.firmware.monitor.drivers
        return self._counts | {
            "spi_words": sum(driver.words for driver in drivers),
            "crc_errors": sum(driver.crc_errors for driver in drivers),
        }

    def advance(self, until_us: int) -> None:
        while self.due_us < until_us:
            self.now_us = now_us = self.due_us
            if now_us == self.tick_due_us:
                self.tick_due_us += TICK_US
                self._tick()
            else:
                for service in self.services:
                    if service.due_us <= now_us:
                        service.run()
            self._plan()
        self.now_us = max(self.now_us, until_us)

    def receive(self, frame: can.Message) -> None:
        address = address_of(frame)
        service = self.listens.get(address)
        if service is None or frame.is_error_frame or self._restart_us is not None:
            return
        self._counts["frames_received"] += 1
        if not service.receive(address - self.id_offset, bytes(frame.data)):
            self._counts["frames_rejected"] += 1
        self._plan()

    def set(self, inputs: Mapping[str, Any], quiet: bool = False) -> None:
        """Applies every input, or raises InputError and applies none."""
        changes = self.vocabulary.check(inputs)
        for name, kind, which, value in changes:
            kind.apply(self._world, which, value)
            self.inputs.pop(name, None)
            if value is not None and not name.endswith("soc_percent"):  # that one moves on by itself
                self.inputs.pop({"current_a": "power_w", "power_w": "current_a"}.get(name, ""), None)
                self.inputs[name] = value
        if any(change.name.startswith("cell.") for change in changes):
            self.pack.string.refresh()
        if changes and not quiet:
            spelt = (
                f"{c.name}={f'{c.value:g}' if isinstance(c.value, float) else json.dumps(c.value)}" for c in changes
            )
            self._record("input", "set " + " ".join(spelt).replace('"', ""))

    def command(self, name: str) -> None:
        check_command(name)
        if name == "none" or self._restart_us is not None:
            return
        self.note("command", f"command {name}")
        if name == "reset":
            self._restart_us = self.now_us + RESET_SILENCE_US
            self.firmware = Firmware(self.config, self.firmware.monitor, self.gauge)
            for driver in self.firmware.monitor.drivers:
                driver.reset()
            self._plan()
        else:
            self.firmware.command(name)

    def announce(self) -> None:
        """Repeats the present fault in the next tick, for a bus that may have missed it."""
        self._announcing = self._had_faults

    def send(self, name: str, address: int, data: bytes, fd: bool = False, page: int = 0) -> None:
        if self._restart_us is not None:
            return
        if self.config.pad_frames and not self.blueprint.protocol.profile.services.tabos:
            data = data.ljust(8, b"\0")  # CANopen gives each frame its length
        if fd:
            data = data.ljust(dlc2len(len2dlc(len(data))), b"\0")
        fault = self.message_faults.get(name)
        if fault == "mute":
            return
        if fault == "freeze" and (name, page) in self.latest:
            data = bytes(self.latest[name, page].data)
        elif fault == "truncate":
            data = data[: min(8, len(data) // 2)]
        self._counts["frames_sent"] += 1
        self.latest[name, page] = frame = can.Message(
            timestamp=self.now_us / SECOND_US,
            arbitration_id=(address & ID_BITS) + self.id_offset,
            is_extended_id=address >= EXTENDED,
            channel=self.channel,
            data=data,
            is_fd=fd,
            is_rx=False,
            bitrate_switch=fd,
        )
        self.outbox.append(frame)

    def note(self, kind: str, text: str) -> None:
        """Records an event that traffic can cause, so that a flood of frames is not a flood of events."""
        remarks = self._remarks = {t: at for t, at in self._remarks.items() if self.now_us - at < REPEAT_US}
        if text not in remarks:
            if len(remarks) >= MAX_REMARKS:
                return
            self._record(kind, text)
        remarks[text] = self.now_us

    def store(self, section: str, values: dict[str, Any], done: Callable[[bool], None]) -> None:
        request = Store(section, values, done)
        if self.stores is None or len(self.stores) >= MAX_WAITING_STORES:
            self.stored(request, safe=self.stores is None)
        else:
            self.stores.append(request)

    def stored(self, request: Store, safe: bool) -> None:
        if safe:
            self.saved[request.section] = request.values
        self.note("setting" if safe else "error", f"{request.section} {'saved' if safe else 'not saved'}")
        request.done(safe)

    def _plan(self) -> None:
        due_us = self.tick_due_us
        if self._restart_us is None:
            for service in self.services:
                if service.due_us < due_us:
                    due_us = service.due_us
        self.due_us = max(due_us, self.now_us)

    def _tick(self) -> None:
        pack, sensors, firmware, board = self.pack, self._sensors, self.firmware, self.board
        if not self._world.powered:
            self._world.powered = True
            firmware.monitor.forget()  # the first look came before the inputs of this instant
        current_a = pack.would_flow_a(firmware.charge_fet, firmware.discharge_fet)
        firmware.protection.compare_current(sensors.shunt_a(current_a))
        if firmware.protection.faults.over_current:
            current_a = 0.0
        pack.step(current_a, board.bleeding(), firmware.precharging, firmware.connected)
        for chain in board.chains:
            chain.elapse(TICK_S)
        if self._restart_us is not None:
            if self.now_us < self._restart_us:
                return
            self._restart_us = None
            self.power_on()
        self._present()
        firmware.tick(sensors.shunt_a(current_a), pack.load_v)
        self._report(firmware.protection.take_changes())

    def _present(self) -> None:
        self.board.present(
            self._sensors.cell_inputs_v(self.pack.string.voltages_v),
            self._sensors.thermistor_inputs_v([cell.temperature_c for cell in self._sensed_cells]),
        )

    def _report(self, changes: list[Change]) -> None:
        for change in changes:
            self._had_faults = True
            self._record("cleared" if change.cleared else "fault", str(change))
        if self._announcing and not changes:
            changes = [Change(self.firmware.protection.most_severe)]
        self._announcing = False
        if changes:
            for service in self.services:
                service.report(changes)
        readings = self.firmware.readings
        if readings.state != self._state:
            self._state = readings.state
            summary = f"{readings.voltage_v:.1f} V, {readings.current_a:.1f} A, {readings.soc_percent:.0f} %"
            self._record("state", f"{readings.state.name}: {summary}")

    def _record(self, kind: str, text: str) -> None:
        self.events.append(Event(self.now_us, kind, text))
        self.history.append(self.events[-1])
