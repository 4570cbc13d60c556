"""This module holds the firmware's main loop and its commands.

The node calls `Firmware.tick` every 100 ms. A tick has these steps:

1. The monitor measures the cells and the temperatures.
2. The gauge estimates the state of charge.
3. The protection checks the measurements against their thresholds.
4. The balance switches are set.
5. While the contactor is open, the precharge or the falling link voltage is supervised.
6. The protection checks the diagnostics of the steps above.
7. The firmware publishes `Readings`, from which the protocols build their frames.

The over-current comparator is not one of these steps. The node runs it before the tick, before the current flows.
"""

from bmsnode.errors import InputError, describe_unknown
from bmsnode.firmware.balancing import choose_bleeding_cells
from bmsnode.firmware.contactor import Contactor
from bmsnode.firmware.derating import Derating
from bmsnode.firmware.faults import Stage
from bmsnode.firmware.gauge import Gauge
from bmsnode.firmware.measurements import Measurements
from bmsnode.firmware.monitor import Monitor
from bmsnode.firmware.protection import Protection
from bmsnode.firmware.readings import OneBasedTuple, Readings, ReadingsBuilder
from bmsnode.firmware.settings import Settings
from bmsnode.firmware.state import State
from bmsnode.pack.sensors import HEALTHY_ISOLATION_KOHM
from bmsnode.ticks import SECOND_US, TICK_US

IDLE_CURRENT_A = 0.5  # Up to this current, the pack counts as neither charging nor discharging.
TICKS_PER_SECOND = SECOND_US // TICK_US

# Each of these commands names a function, and says whether that function is permitted afterwards.
_PERMISSION_COMMANDS = {
    "charge-enable": ("charge", True),
    "charge-disable": ("charge", False),
    "discharge-enable": ("discharge", True),
    "discharge-disable": ("discharge", False),
    "balance-start": ("balance", True),
    "balance-stop": ("balance", False),
}
# Each of these commands says whether the contactor should be closed.
_CONTACTOR_COMMANDS = {"contactor-close": True, "contactor-open": False}
COMMANDS = ("none", *_PERMISSION_COMMANDS, "clear-fault", "reset", *_CONTACTOR_COMMANDS)


def check_command(name: object) -> str:
    """Return the name if it is the name of a command, and raise InputError otherwise."""
    if not isinstance(name, str) or name not in COMMANDS:
        raise InputError(describe_unknown("command", name, COMMANDS))
    return name


class Firmware:
    """This is one run of the firmware, from power-on or a reset until the next reset.

    A reset replaces this object. The monitor and the gauge are passed on to the new object.
    """

    settings: Settings
    readings: Readings  # These are the readings that were published last.
    _derating: Derating

    def __init__(self, settings: Settings, monitor: Monitor, gauge: Gauge) -> None:
        self.monitor = monitor
        self.gauge = gauge
        self.contactor = Contactor(wanted=settings.contactors.closed_at_start)
        self._measurements = Measurements(
            chip_of_cell=monitor.layout.chip_of_cell, isolation_kohm=HEALTHY_ISOLATION_KOHM
        )
        self.protection = Protection(settings.protection, self._measurements)
        # Commands change these permissions. A fault can block a function that is permitted.
        self._permitted = {"charge": True, "discharge": True, "balance": True}
        self._ticks = 0
        self._current_a = 0.0
        self._link_v = 0.0
        # This says for each cell whether its balance switch should be closed.
        self._bleeding = [False] * monitor.layout.cells
        # No cell bleeds in most ticks, and those ticks all publish this one tuple.
        self._none_bleeding = OneBasedTuple(self._bleeding)
        self._builder = ReadingsBuilder()
        self.configure(settings)

    @property
    def charge_fet(self) -> bool:
        """This is true while a charge current can flow through the contactor and the charge FET."""
        return self.contactor.closed and self._permitted["charge"] and not self.protection.blocks_charge

    @property
    def discharge_fet(self) -> bool:
        """This is true while a discharge current can flow through the contactor and the discharge FET."""
        return self.contactor.closed and self._permitted["discharge"] and not self.protection.blocks_discharge

    @property
    def _is_starting(self) -> bool:
        """This is true until the contactor has closed or, if it is to stay open, until a tick has read every cell."""
        if self.contactor.wanted:
            return not self.contactor.closed
        return self._ticks == 0 or not self.monitor.valid

    def configure(self, settings: Settings) -> None:
        """Apply new settings at once. Active faults stay active."""
        layout = self.monitor.layout
        self.settings = settings
        self.protection.configure(settings.protection)
        self.monitor.set_thresholds(settings.protection)
        self._derating = Derating(settings, layout.cells)

        # These readings stay the same until the settings change again.
        builder = self._builder
        builder.charge_limit_v = self._derating.charge_limit_v
        builder.discharge_limit_v = self._derating.discharge_limit_v
        builder.cells = layout.cells
        builder.sensors = layout.sensors
        self.publish()

    def command(self, name: str) -> None:
        """Carry out a command, and publish its effect. The node itself carries out `reset`."""
        if name in _PERMISSION_COMMANDS:
            function, permitted = _PERMISSION_COMMANDS[name]
            self._permitted[function] = permitted
        elif name in _CONTACTOR_COMMANDS:
            self.contactor.request(closed=_CONTACTOR_COMMANDS[name])
        elif name == "clear-fault":
            self.protection.clear()
        if name == "balance-stop" and any(self._bleeding):
            self._balance()  # The switches open at once, and not in the next tick.
        self.publish()

    def tick(self, current_a: float, link_v: float, isolation_kohm: float) -> None:
        """Run the main loop once. The arguments are the measurements that do not come from the AD7280A chips."""
        monitor = self.monitor
        contactor = self.contactor
        protection = self.protection
        measurements = self._measurements

        self._ticks += 1
        self._link_v = link_v
        self._current_a = round(current_a * 1000) / 1000  # The current is measured in steps of 1 mA.
        measurements.isolation_kohm = isolation_kohm
        monitor.scan()
        self.gauge.update(self._current_a, monitor, self._derating)

        if monitor.valid:
            measurements.cell_v = monitor.cell_v
            measurements.cell_max_v = monitor.cell_max_v
            measurements.cell_min_v = monitor.cell_min_v
            measurements.pack_v = monitor.voltage_v
            measurements.temperature_c = monitor.temperature_c
            measurements.temperature_max_c = monitor.temperature_max_c
            measurements.temperature_min_c = monitor.temperature_min_c
            protection.check(Stage.MEASURED)

        self._balance()

        if not contactor.closed:
            contactor.supervise(link_v, monitor.voltage_v)
            measurements.precharge_overdue = contactor.precharge_overdue
            protection.check(Stage.PRECHARGE)
            contactor.switch_precharge(allowed=monitor.valid and not protection.faults.precharge)

        measurements.failed_chip = monitor.failed_chip
        measurements.stuck_chip = monitor.stuck_chip
        measurements.link_stays_up = contactor.link_stays_up
        protection.check(Stage.LAST)

        self.publish()

    def publish(self) -> None:
        """Replace `readings` with the present values."""
        builder = self._builder
        self._publish_measurements(builder)
        self._publish_estimates(builder)
        self._publish_state(builder)
        self._publish_limits_and_faults(builder)
        self.readings = builder.build()

    def _publish_measurements(self, builder: ReadingsBuilder) -> None:
        monitor = self.monitor
        builder.voltage_v = monitor.voltage_v
        builder.current_a = self._current_a
        builder.power_w = monitor.voltage_v * self._current_a
        builder.link_v = round(self._link_v * 100) / 100
        builder.isolation_kohm = self._measurements.isolation_kohm
        if self._ticks:
            builder.uptime_s = (self._ticks - 1) / TICKS_PER_SECOND  # The first tick runs at 0 s.
        else:
            builder.uptime_s = 0.0

        builder.cell_v = monitor.cell_v
        builder.cell_max_v = monitor.cell_max_v
        builder.cell_max_n = monitor.cell_max_n
        builder.cell_min_v = monitor.cell_min_v
        builder.cell_min_n = monitor.cell_min_n

        builder.temperature_c = monitor.temperature_c
        builder.temperature_max_c = monitor.temperature_max_c
        builder.temperature_max_n = monitor.temperature_max_n
        builder.temperature_min_c = monitor.temperature_min_c
        builder.temperature_min_n = monitor.temperature_min_n
        builder.temperature_avg_c = monitor.temperature_avg_c

    def _publish_estimates(self, builder: ReadingsBuilder) -> None:
        gauge = self.gauge
        cells = self.monitor.layout.cells
        capacity_ah = gauge.capacity_ah
        remaining_ah = capacity_ah * gauge.soc_percent / 100
        nominal_v = gauge.nominal_cell_v * cells

        builder.soc_percent = gauge.soc_percent
        builder.soh_percent = gauge.soh_percent
        builder.cycles = gauge.cycles
        builder.capacity_ah = capacity_ah
        builder.remaining_ah = remaining_ah
        builder.nominal_v = nominal_v
        builder.full_wh = capacity_ah * nominal_v
        builder.remaining_wh = remaining_ah * gauge.nominal_cell_v * cells
        builder.charged_wh = gauge.charged_wh
        builder.discharged_wh = gauge.discharged_wh

        current_a = self._current_a
        builder.time_to_full_min = 0.0
        builder.time_to_empty_min = 0.0
        if current_a > IDLE_CURRENT_A:
            builder.time_to_full_min = 60 * (capacity_ah - remaining_ah) / current_a
        elif current_a < -IDLE_CURRENT_A:
            builder.time_to_empty_min = 60 * remaining_ah / -current_a

    def _publish_state(self, builder: ReadingsBuilder) -> None:
        charging = self._current_a > IDLE_CURRENT_A
        discharging = self._current_a < -IDLE_CURRENT_A
        balancing = any(self._bleeding)

        builder.charging = charging
        builder.discharging = discharging
        builder.balancing = balancing
        builder.connected = self.contactor.closed
        builder.precharging = self.contactor.precharging
        if balancing:
            builder.cell_balancing = OneBasedTuple(self._bleeding)
        else:
            builder.cell_balancing = self._none_bleeding

        if self.protection.fault_state is not None:
            builder.state = self.protection.fault_state
        elif self._is_starting:
            builder.state = State.INIT
        elif charging:
            builder.state = State.CHARGING
        elif discharging:
            builder.state = State.DISCHARGING
        elif balancing:
            builder.state = State.BALANCING
        else:
            builder.state = State.IDLE

    def _publish_limits_and_faults(self, builder: ReadingsBuilder) -> None:
        gauge = self.gauge
        protection = self.protection
        connected = self.contactor.closed
        may_charge = self._permitted["charge"] and not protection.blocks_charge
        may_discharge = self._permitted["discharge"] and not protection.blocks_discharge
        builder.charge_enabled = connected and may_charge
        builder.discharge_enabled = connected and may_discharge

        max_discharge_a = gauge.max_discharge_c_rate * gauge.rated_ah
        charge_a, discharge_a = self._derating.current_limits_a(self.monitor, gauge.capacity_ah, max_discharge_a)
        if not may_charge:
            charge_a = 0.0
        if not may_discharge:
            discharge_a = 0.0
        # The available currents are what the limits would be with the contactor closed.
        builder.charge_available_a = charge_a
        builder.discharge_available_a = discharge_a
        if connected:
            builder.charge_limit_a = charge_a
            builder.discharge_limit_a = discharge_a
        else:
            builder.charge_limit_a = 0.0
            builder.discharge_limit_a = 0.0

        builder.faulted = protection.faulted
        builder.fault = protection.faults
        builder.warned = protection.warned
        builder.warning = protection.warnings
        most_severe = protection.most_severe
        builder.fault_code = most_severe.code
        builder.fault_cell = most_severe.cell
        builder.fault_device = most_severe.device
        builder.fault_value = most_severe.value
        builder.fault_threshold = most_severe.threshold

    def _balance(self) -> None:
        """Choose the cells that bleed, and set the balance switches to match."""
        is_discharging = self._current_a < -IDLE_CURRENT_A
        may_balance = (
            self._permitted["balance"]
            and not self._is_starting
            and not is_discharging
            and self.monitor.failed_chip is None
            and not self.protection.blocks_balancing
        )
        if may_balance:
            self._bleeding = choose_bleeding_cells(self.monitor.cell_mv, self._bleeding, self.settings.balancing)
        else:
            self._bleeding = [False] * len(self._bleeding)
        self.monitor.balance(self._bleeding)
