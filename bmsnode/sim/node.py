"""Simulates one battery, as a pure function of time and frames.

Theory of operation
-------------------

A node joins the parts of one battery:

    inputs -> pack -> sensors -> AD7280A chips -> firmware -> readings -> protocol services -> frames
               ^                                   |   ^                          |
               `------------- FETs ----------------'   `-------- commands --------'

The node has no clock, socket or file. The network calls `advance` with the time, passes in frames and inputs, and
takes the frames from `transmitter.outbox` and the events from `events.pending`.

The node has two kinds of work. Every 100 ms a *tick* moves the pack on and runs the firmware. Between the ticks, each
service of the protocol runs at the deadline that it has named. `due_us` is the earliest of these times.
`advance(t)` does all the work that is due *before* t, so a change that is made at a tick's time shows in that tick.
"""

from collections.abc import Mapping
from random import Random
from typing import TYPE_CHECKING, Any

import can
from cantools.database import Message

from bmsnode.ad7280a.layout import Board, ChipLayout
from bmsnode.events import EventLog
from bmsnode.firmware.controller import Firmware, check_command
from bmsnode.firmware.gauge import Gauge
from bmsnode.firmware.monitor import Monitor
from bmsnode.firmware.nvm import Nvm
from bmsnode.firmware.readings import Readings
from bmsnode.firmware.settings import SAVED_SECTION, Settings, changed
from bmsnode.pack.circuit import Pack
from bmsnode.pack.parallel import DcBus
from bmsnode.pack.sensors import Sensors
from bmsnode.protocols.address import Listeners, address_of
from bmsnode.protocols.lossy_link import LossyLink
from bmsnode.protocols.overrides import ReadingOverrides
from bmsnode.protocols.service import Service
from bmsnode.protocols.transmitter import Transmitter
from bmsnode.sim.change_reporter import ChangeReporter
from bmsnode.sim.current_report import LOAD_INPUTS, CurrentReport
from bmsnode.sim.input_validator import InputValidator
from bmsnode.sim.inputs import InputChange, Plant, describe_changes
from bmsnode.sim.node_spec import NodeSpec
from bmsnode.sim.output_inputs import InputRule, input_rules, output_entries, rules_on_fresh_samples
from bmsnode.sim.output_store import OutputStore
from bmsnode.sim.sent import decoder_of_node, forwarded_outputs
from bmsnode.ticks import MS_US, TICK_S, TICK_US

if TYPE_CHECKING:
    from bmsnode.protocols.decoder import ReadingsDecoder
    from bmsnode.sim.forwarded import ForwardedOutputs

# After the command `reset`, the node neither sends nor receives for this long.
RESET_SILENCE_US = 200 * MS_US
# Frames on the built-in bus carry this channel name in logs.
BUILTIN_CHANNEL = "vcan0"


class Node:
    """One simulated battery with its BMS. The protocol's services know this class as their `Host`."""

    def __init__(self, spec: NodeSpec) -> None:
        config = spec.config
        self.spec = spec
        self.config = config
        self.name = config.name
        self.id_offset = config.id_offset
        # These are the firmware's settings as the files give them, without the changes that were made over CAN.
        self.configured: Settings = config
        self.identity = config.identity.model_dump()
        self.identity["serial"] = config.identity.serial or config.name

        self.now_us = 0
        # This is the time of the node's next work, which is a tick or the deadline of a service.
        self.due_us = 0
        self.tick_due_us = 0
        self.phase_us = 0  # The network adds this time to the timestamp of each frame that it collects.
        # This is None until something asks for `sent`. The network then feeds it with each frame that leaves the node.
        self.decoder: ReadingsDecoder | None = None

        self.events = EventLog(self)
        self.nvm = Nvm(self.events)
        _, _, channel = (config.iface or BUILTIN_CHANNEL).rpartition(":")
        self.transmitter = Transmitter(self, channel, config.id_offset, spec.timing.padded)
        self.reading_overrides = ReadingOverrides()
        # This is the time between the frames of a burst.
        self.gap_us = spec.timing.gap_us()

        layout = ChipLayout(config.pack.cells, config.pack.sensors)
        self._build_hardware(layout)
        self.firmware = Firmware(config, Monitor(layout, self.board.chains), self.gauge)
        self._attach_services()
        self.input_validator = InputValidator(layout, self.services)
        self._change_reporter = ChangeReporter(self.events, self.reading_overrides, self.services)

        self.input_rules = input_rules(config.device)  # These are the entries of `device.set`.
        self.outputs = OutputStore(self, output_entries(config.device, self.input_rules), layout.cells, layout.sensors)
        self.forwarded: ForwardedOutputs | None = forwarded_outputs(self, spec, layout)
        output_is_current = any(rule.input_name in LOAD_INPUTS for rule in self.input_rules)
        load_rules = [rules for rules in spec.incoming if LOAD_INPUTS & rules.inputs.keys()]
        self.current_report = CurrentReport(
            is_mapped=bool(load_rules) or output_is_current, has_timeout=any(rules.timeout_us for rules in load_rules)
        )

        self._frames_received = 0
        self._frames_rejected = 0
        # During a reset, this is the time at which the firmware starts again. Otherwise it is None.
        self._restart_us: int | None = None
        self._is_powered_on = False

    def _build_hardware(self, layout: ChipLayout) -> None:
        """Create the pack, its sensors, the board with the chips, and the fuel gauge. All of them survive a reset."""
        settings = self.config.pack
        random = Random(self.config.seed)
        self.pack = Pack(settings, self.spec.cell, random)
        # `wire_in_parallel` sets this if other packs share the DC bus.
        self.dc_bus: DcBus | None = None
        self.gauge = Gauge(self.spec.cell, settings.capacity_ah, settings.soc_percent)
        self.board = Board(layout)
        self._sensors = Sensors(settings.noise, random)
        self._cells_with_thermistor = [self.pack.cells[index] for index in layout.sensed_cells()]
        self._plant = Plant(
            settings, self.pack, self._sensors, self.board, self.gauge, self.transmitter, self.reading_overrides
        )

    def _attach_services(self) -> None:
        """Create the protocol's services, and index the addresses that they send and listen to."""
        spec = self.spec
        self.database: Mapping[str, Message] = spec.protocol.database
        self.services: list[Service] = spec.compiled_profile.attach(self, spec.device.incoming)
        self.services += spec.protocol.attach(self, self.config)
        self._services_following_ticks = [service for service in self.services if service.follows_ticks]

        # This is the service that runs a charging session, if the protocol has one.
        self.session = next((service for service in self.services if service.facts), None)
        # This is the NAME with which the node claims its address, if the protocol has address claiming.
        claimed_names = (service.claimed_name for service in self.services)
        self.claimed_name = next((name for name in claimed_names if name is not None), None)

        # This holds the address on the bus of each message that the node sends.
        self.sends: dict[str, int] = {}
        listened = []
        for service in self.services:
            for name, address in service.sends.items():
                self.sends[name] = address + self.id_offset
            for address in service.listens:
                listened.append((address, service.masks.get(address), self.id_offset, service))
        # This index finds the services that listen to an address.
        self.listens = Listeners(listened)

    def power_on(self) -> None:
        """Start the firmware with the configured settings and the saved settings, and start the services."""
        saved_settings = self.nvm.sections.get(SAVED_SECTION)
        if saved_settings:
            self.firmware.configure(changed(self.config, saved_settings))
        # The firmware measures at once, so that a request before the first tick is not answered with a pack at 0 V.
        self._update_chip_inputs()
        self.firmware.monitor.scan()
        self.firmware.publish()
        self._is_powered_on = True
        self.reading_overrides.forget_announced_faults()
        for service in self.services:
            service.start()

    @property
    def readings(self) -> Readings:
        """Return what the firmware has last measured and decided."""
        return self.firmware.readings

    @property
    def reported_readings(self) -> Readings:
        """Return the readings from which the frames are built, which include the inputs `override.READING`."""
        if self.reading_overrides.values:
            return self.reading_overrides.apply(self.firmware.readings)
        return self.firmware.readings

    @property
    def sent(self) -> "ReadingsDecoder":
        """Return the decoder that knows what the node has sent. It follows the frames from its first use on."""
        if self.decoder is None:
            self.decoder = decoder_of_node(self.spec, self.transmitter, self.phase_us)
        return self.decoder

    @property
    def inputs(self) -> dict[str, Any]:
        """Return the inputs that are in force, by name."""
        return self._plant.active_inputs

    def is_impaired(self, message_name: str) -> bool:
        """Return whether a message that the node sends has a fault, loss, delay, another period or a `signal.*`."""
        own_period_us = self.input_validator.service_of_message[message_name].own_period_us(message_name)
        return self.transmitter.is_impaired(message_name, own_period_us)

    def counters(self) -> dict[str, int]:
        """Return the node's counts of CAN frames and SPI words."""
        drivers = self.firmware.monitor.drivers
        return {
            "frames_sent": self.transmitter.frames_sent,
            "frames_received": self._frames_received,
            "frames_rejected": self._frames_rejected,
            "spi_words": sum(driver.words for driver in drivers),
            "crc_errors": sum(driver.crc_errors for driver in drivers),
        }

    def advance(self, until_us: int) -> None:
        """Do all the work that is due before `until_us`, and move the node's clock to that time."""
        while self.due_us < until_us:
            now_us = self.due_us
            self.now_us = now_us
            if now_us == self.tick_due_us:
                self.tick_due_us += TICK_US
                self._tick()
            else:
                for service in self.services:
                    if service.due_us <= now_us:
                        service.run()
            self._update_due_time()
        if until_us > self.now_us:
            self.now_us = until_us

    def receive(self, frame: can.Message) -> None:
        """Pass a frame to each service that listens to it. The frame counts as rejected if none understands it."""
        address = address_of(frame)
        services = self.listens.of(address)
        is_resetting = self._restart_us is not None
        if not services or frame.is_error_frame or is_resetting:
            return
        self._frames_received += 1
        understood = [service.receive(address - self.id_offset, bytes(frame.data)) for service in services]
        if not any(understood):
            self._frames_rejected += 1
        self._update_due_time()

    def set(self, inputs: Mapping[str, Any], quiet: bool = False) -> None:
        """Apply all the inputs, or raise InputError and apply none. With `quiet`, no event is logged."""
        changes = self.input_validator.check(inputs)
        self._apply(changes)
        self.current_report.record(self.now_us, inputs, from_frame=False)
        if changes and not quiet:
            self.events.record("input", describe_changes(changes))

    def set_from_frame(self, inputs: Mapping[str, Any]) -> None:
        """Apply the inputs of a `receive` rule, as `set` does but without an event."""
        self._apply(self.input_validator.check(inputs))
        self.current_report.record(self.now_us, inputs, from_frame=True)

    def apply_output(self, name: str, time_us: int) -> None:
        """Apply the entries of `device.set` that use an output, which the DUT has shown at this time."""
        for rule in self.input_rules:
            if name in rule.output_names:
                self._apply_input_rule(rule, time_us)

    def command(self, name: str) -> None:
        """Carry out a command such as `clear-fault`, or raise InputError. Commands are ignored during a reset."""
        check_command(name)
        is_resetting = self._restart_us is not None
        if name == "none" or is_resetting:
            return
        self.events.record_rate_limited("command", f"command {name}")
        if name == "reset":
            self._begin_reset()
        else:
            self.firmware.command(name)

    def repeat_fault_report(self) -> None:
        """Report the present fault again in the next tick, because a bus that was down may have missed it."""
        self._change_reporter.repeat_fault_report()

    def fets(self) -> tuple[bool, bool]:
        """Return whether the charge FET and the discharge FET conduct."""
        return self.firmware.charge_fet, self.firmware.discharge_fet

    def run_overcurrent_comparator(self, current_a: float) -> bool:
        """Show this tick's current to the over-current protection, and return whether the current may flow."""
        self.firmware.protection.compare_current(self._sensors.shunt_a(current_a))
        return not self.firmware.protection.faults.over_current

    def set_peak_current(self, peak: float) -> None:
        """Declare that the current or power that was just set is a mean, which reaches this peak within the tick."""
        for plant in self._plant.in_parallel or [self._plant]:
            plant.pack.peak = peak

    def _apply(self, changes: list[InputChange]) -> None:
        """Apply checked changes, and tell the services if the changes act on the frames."""
        self._plant.apply(changes)
        if not any(change.input.notifies_services for change in changes):
            return
        transmitter = self.transmitter
        if not transmitter.lossy_link and (transmitter.loss_percent or transmitter.delays_us):
            lossy_link = LossyLink(self, self.config.seed)
            transmitter.lossy_link = lossy_link
            self.services.append(lossy_link)
        if self._is_powered_on:
            for service in self.services:
                service.on_frame_inputs_changed()
            self._update_due_time()

    def _apply_input_rule(self, rule: InputRule, time_us: int) -> None:
        inputs = rule.inputs(self.outputs, self.readings, self.input_validator)
        self._apply(self.input_validator.check(inputs))
        is_sample = all(self.outputs.is_sampled(name) for name in rule.output_names)
        self.current_report.record(time_us, inputs, from_frame=True, is_sample=is_sample)

    def _begin_reset(self) -> None:
        """Replace the firmware with a fresh one, and keep the node silent until `_tick` starts that firmware."""
        self._restart_us = self.now_us + RESET_SILENCE_US
        self.transmitter.silent = True
        # A reset also discharges the DC link, so the next precharge always starts from 0 V.
        self.pack.link_v = 0.0
        self.firmware = Firmware(self.config, self.firmware.monitor, self.gauge)
        for driver in self.firmware.monitor.drivers:
            driver.reset()
        self._update_due_time()

    def _update_due_time(self) -> None:
        """Set `due_us` to the time of the next work. The services do not run during a reset."""
        due_us = self.tick_due_us
        if self._restart_us is None:
            for service in self.services:
                if service.due_us < due_us:
                    due_us = service.due_us
        if due_us < self.now_us:
            due_us = self.now_us
        self.due_us = due_us

    def _tick(self) -> None:
        """Move the hardware on by one tick, run the firmware, and tell the services.

        This is the simulator's inner loop, so its steps are not separate methods.
        """
        if self.input_rules and self.outputs.has_callables:
            for rule in rules_on_fresh_samples(self.input_rules, self.outputs):
                self._apply_input_rule(rule, self.now_us)
        pack = self.pack
        sensors = self._sensors
        firmware = self.firmware
        contactor = firmware.contactor
        if not self._plant.has_ticked:
            self._plant.has_ticked = True
            # The measurement at power-on is out of date, because it came before the inputs of this instant.
            firmware.monitor.forget()

        # Find the current that flows. The over-current comparator can cut it off within the same tick.
        if self.dc_bus:
            current_a = self.dc_bus.share_a(pack)
            link_held_at_v = self.dc_bus.held_v(pack)
            contactor.link_is_shared = link_held_at_v is not None
        else:
            current_a = pack.would_flow_a(firmware.charge_fet, firmware.discharge_fet)
            link_held_at_v = None
            peak_a = current_a
            if pack.peak is not None:
                peak_a = pack.would_flow_a(firmware.charge_fet, firmware.discharge_fet, pack.peak) or current_a
            if not self.run_overcurrent_comparator(peak_a):
                current_a = 0.0

        # The cells and the chips move on, even while the firmware is resetting.
        pack.step(current_a, self.board.bleeding(), contactor.precharging, contactor.closed, link_held_at_v)
        for chain in self.board.chains:
            chain.elapse(TICK_S)
        if self._restart_us is not None:
            if self.now_us < self._restart_us:
                return
            self._restart_us = None
            self.transmitter.silent = False
            self.power_on()

        # The firmware measures and decides, and the services see the result.
        self._update_chip_inputs()
        firmware.tick(sensors.shunt_a(current_a), pack.link_v, sensors.isolation_kohm)
        self._change_reporter.report(firmware.readings, firmware.protection.take_changes())
        for service in self._services_following_ticks:
            service.on_tick()

    def _update_chip_inputs(self) -> None:
        """Put the voltages of the cells and the thermistors on the input pins of the chips."""
        cell_inputs_v = self._sensors.cell_inputs_v(self.pack.string.voltages_v)
        temperatures_c = [cell.temperature_c for cell in self._cells_with_thermistor]
        self.board.apply_voltages(cell_inputs_v, self._sensors.thermistor_inputs_v(temperatures_c))


def wire_in_parallel(nodes: list[Node]) -> None:
    """Connect the nodes' packs to one DC bus, so that they share the load and the charger."""
    if len(nodes) < 2:
        return
    dc_bus = DcBus(nodes)
    plants = [node._plant for node in nodes]
    for node in nodes:
        node.dc_bus = dc_bus
        node._plant.in_parallel = plants
