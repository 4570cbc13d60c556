"""One battery, as a pure function of time and frames.

The node has no clock, socket or file. The network calls `advance` with the time, hands it frames and
inputs, and takes its frames and events. `advance(t)` does everything that is due *before* t, so a
change made at a tick's instant shows in that tick.
"""

from collections.abc import Mapping
from random import Random
from typing import Any

import can
from cantools.database import Message

from bmsnode.ad7280a.layout import Board, ChipLayout
from bmsnode.events import EventLog
from bmsnode.firmware.controller import Firmware, check_command
from bmsnode.firmware.gauge import Gauge
from bmsnode.firmware.monitor import Monitor
from bmsnode.firmware.nvm import Nvm
from bmsnode.firmware.protection import FaultChange
from bmsnode.firmware.readings import Readings
from bmsnode.firmware.settings import SAVED_SECTION, Settings, changed
from bmsnode.firmware.state import State
from bmsnode.pack.circuit import Pack
from bmsnode.pack.parallel import DcBus
from bmsnode.pack.sensors import Sensors
from bmsnode.protocols.address import Listeners, address_of
from bmsnode.protocols.transmitter import Transmitter
from bmsnode.sim.inputs import InputValidator, Plant, describe
from bmsnode.sim.node_spec import NodeSpec
from bmsnode.ticks import MS_US, TICK_S, TICK_US

RESET_SILENCE_US = 200 * MS_US
BUILTIN_CHANNEL = "vcan0"


class Node:
    def __init__(self, spec: NodeSpec) -> None:
        config = self.config = spec.config
        self.spec = spec
        self.name, self.id_offset = config.name, config.id_offset
        self.configured: Settings = config
        self.identity = config.identity.model_dump() | {"serial": config.identity.serial or config.name}
        self.now_us = self.due_us = self.tick_due_us = 0
        self.events = EventLog(self)
        self.nvm = Nvm(self.events)
        channel = (config.iface or BUILTIN_CHANNEL).rpartition(":")[2]
        self.transmitter = Transmitter(self, channel, config.id_offset, spec.timing.padded)
        self.gap_us = spec.timing.gap_us()

        random, layout = Random(config.seed), ChipLayout(config.pack.cells, config.pack.sensors)
        self.pack = Pack(config.pack, spec.cell, random)
        self.dc_bus: DcBus | None = None
        self.gauge = Gauge(spec.cell, config.pack.capacity_ah, config.pack.soc_percent)
        self.board = Board(layout)
        self._sensors = Sensors(config.pack.noise, random)
        self._plant = Plant(config.pack, self.pack, self._sensors, self.board, self.gauge, self.transmitter)
        self._sensed_cells = [self.pack.cells[index] for index in layout.sensed_cells()]
        self.firmware = Firmware(config, Monitor(layout, self.board.chains), self.gauge)

        self.database: Mapping[str, Message] = spec.protocol.database
        self.services = spec.compiled_profile.attach(self, spec.device.incoming)
        self.services += spec.protocol.attach(self, config)
        self.session = next((service for service in self.services if service.facts), None)
        self.claimed_name = next((s.claimed_name for s in self.services if s.claimed_name is not None), None)
        self._following_ticks = [service for service in self.services if service.follows_ticks]
        self.sends = {name: a + self.id_offset for s in self.services for name, a in s.sends.items()}
        self.listens = Listeners((a, s.masks.get(a), self.id_offset, s) for s in self.services for a in s.listens)
        self.input_validator = InputValidator(layout, self.services)

        self._frames_received = self._frames_rejected = 0
        self._state: State | None = None
        self._restart_us: int | None = None
        self._had_faults = self._announcing = False

    def power_on(self) -> None:
        """Starts the firmware from the configuration and from what was saved."""
        if saved := self.nvm.sections.get(SAVED_SECTION):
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

    @property
    def inputs(self) -> dict[str, Any]:
        return self._plant.in_force

    def counters(self) -> dict[str, int]:
        drivers = self.firmware.monitor.drivers
        return {
            "frames_sent": self.transmitter.frames_sent,
            "frames_received": self._frames_received,
            "frames_rejected": self._frames_rejected,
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
        if until_us > self.now_us:
            self.now_us = until_us

    def receive(self, frame: can.Message) -> None:
        address = address_of(frame)
        services = self.listens.of(address)
        if not services or frame.is_error_frame or self._restart_us is not None:
            return
        self._frames_received += 1
        understood = [service.receive(address - self.id_offset, bytes(frame.data)) for service in services]
        if not any(understood):
            self._frames_rejected += 1
        self._plan()

    def set(self, inputs: Mapping[str, Any], quiet: bool = False) -> None:
        """Applies every input, or raises InputError and applies none."""
        changes = self.input_validator.check(inputs)
        self._plant.apply(changes)
        if changes and not quiet:
            self.events.record("input", describe(changes))

    def command(self, name: str) -> None:
        check_command(name)
        if name == "none" or self._restart_us is not None:
            return
        self.events.note("command", f"command {name}")
        if name == "reset":
            self._restart_us = self.now_us + RESET_SILENCE_US
            self.transmitter.silent = True
            self.pack.link_v = 0.0  # a reset also discharges the link, so it always precharges from nothing
            self.firmware = Firmware(self.config, self.firmware.monitor, self.gauge)
            for driver in self.firmware.monitor.drivers:
                driver.reset()
            self._plan()
        else:
            self.firmware.command(name)

    def announce(self) -> None:
        """Repeats the present fault in the next tick, for a bus that may have missed it."""
        self._announcing = self._had_faults

    def fets(self) -> tuple[bool, bool]:
        return self.firmware.charge_fet, self.firmware.discharge_fet

    def run_overcurrent_comparator(self, current_a: float) -> bool:
        self.firmware.protection.compare_current(self._sensors.shunt_a(current_a))
        return not self.firmware.protection.faults.over_current

    def set_peak_current(self, peak: float) -> None:
        """Says that the current or power just set is a mean, and reaches this within the tick."""
        for plant in self._plant.in_parallel or [self._plant]:
            plant.pack.peak = peak

    def _plan(self) -> None:
        due_us = self.tick_due_us
        if self._restart_us is None:
            for service in self.services:
                if service.due_us < due_us:
                    due_us = service.due_us
        self.due_us = due_us if due_us > self.now_us else self.now_us

    def _tick(self) -> None:
        pack, sensors, firmware, board = self.pack, self._sensors, self.firmware, self.board
        if not self._plant.powered:
            self._plant.powered = True
            firmware.monitor.forget()  # the first look came before the inputs of this instant
        if self.dc_bus:
            current_a, held_v = self.dc_bus.share_a(pack), self.dc_bus.held_v(pack)
            firmware.contactor.link_is_shared = held_v is not None
        else:
            current_a, held_v = pack.would_flow_a(firmware.charge_fet, firmware.discharge_fet), None
            peak_a = current_a if pack.peak is None else pack.would_flow_a(*self.fets(), pack.peak) or current_a
            current_a = current_a if self.run_overcurrent_comparator(peak_a) else 0.0
        pack.step(current_a, board.bleeding(), firmware.contactor.precharging, firmware.contactor.closed, held_v)
        for chain in board.chains:
            chain.elapse(TICK_S)
        if self._restart_us is not None:
            if self.now_us < self._restart_us:
                return
            self._restart_us = None
            self.transmitter.silent = False
            self.power_on()
        self._present()
        firmware.tick(sensors.shunt_a(current_a), pack.link_v, sensors.isolation_kohm)
        self._report(firmware.protection.take_changes())
        for service in self._following_ticks:
            service.on_tick()

    def _present(self) -> None:
        self.board.present(
            self._sensors.cell_inputs_v(self.pack.string.voltages_v),
            self._sensors.thermistor_inputs_v([cell.temperature_c for cell in self._sensed_cells]),
        )

    def _report(self, changes: list[FaultChange]) -> None:
        for change in changes:
            self._had_faults = True
            self.events.record("cleared" if change.cleared else "fault", str(change))
        if self._announcing and not changes:
            changes = [FaultChange(self.firmware.protection.most_severe)]
        self._announcing = False
        if changes:
            for service in self.services:
                service.on_fault_changes(changes)
        readings = self.firmware.readings
        if readings.state != self._state:
            self._state = readings.state
            summary = f"{readings.voltage_v:.1f} V, {readings.current_a:.1f} A, {readings.soc_percent:.0f} %"
            self.events.record("state", f"{readings.state.name}: {summary}")


def wire_in_parallel(nodes: list[Node]) -> None:
    dc_bus, plants = DcBus(nodes), [node._plant for node in nodes]
    for node in nodes if len(nodes) > 1 else ():
        node.dc_bus, node._plant.in_parallel = dc_bus, plants
