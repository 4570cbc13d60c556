"""The firmware's main loop and its commands: measure, estimate, protect, balance, publish."""

from bmsnode.errors import InputError, describe_unknown
from bmsnode.firmware import balancing
from bmsnode.firmware.contactor import Contactor
from bmsnode.firmware.derating import Derating
from bmsnode.firmware.faults import Stage
from bmsnode.firmware.gauge import Gauge
from bmsnode.firmware.monitor import Monitor
from bmsnode.firmware.protection import Protection
from bmsnode.firmware.readings import OneBasedTuple, Readings, ReadingsBuilder
from bmsnode.firmware.settings import Settings
from bmsnode.firmware.state import State
from bmsnode.pack.sensors import HEALTHY_KOHM
from bmsnode.ticks import SECOND_US, TICK_US

ACTIVE_A = 0.5
TICKS_A_SECOND = SECOND_US // TICK_US
_PERMISSIONS = {
    "charge-enable": ("charge", True),
    "charge-disable": ("charge", False),
    "discharge-enable": ("discharge", True),
    "discharge-disable": ("discharge", False),
    "balance-start": ("balance", True),
    "balance-stop": ("balance", False),
}
_CONTACTOR = {"contactor-close": True, "contactor-open": False}
COMMANDS = ("none", *_PERMISSIONS, "clear-fault", "reset", *_CONTACTOR)


def check_command(name: object) -> str:
    if not isinstance(name, str) or name not in COMMANDS:
        raise InputError(describe_unknown("command", name, COMMANDS))
    return name


class Firmware:
    """One run of the firmware, from power-on or a reset. The monitor and the gauge outlive it."""

    def __init__(self, settings: Settings, monitor: Monitor, gauge: Gauge) -> None:
        self.monitor: Monitor = monitor
        self.gauge = gauge
        self.protection: Protection = Protection(settings.protection, self)
        self.contactor: Contactor = Contactor(settings.contactors.closed_at_start)
        self.isolation_kohm = HEALTHY_KOHM
        self._permitted = {"charge": True, "discharge": True, "balance": True}
        self._ticks = 0
        self._current_a = self._link_v = 0.0
        self._bleeding = [False] * monitor.layout.cells
        self._none_bleeding = OneBasedTuple(self._bleeding)
        self._draft = ReadingsBuilder()
        self.configure(settings)

    @property
    def charge_fet(self) -> bool:
        return self.contactor.closed and self._permitted["charge"] and not self.protection.blocks_charge

    @property
    def discharge_fet(self) -> bool:
        return self.contactor.closed and self._permitted["discharge"] and not self.protection.blocks_discharge

    @property
    def _starting(self) -> bool:
        if self.contactor.wanted:
            return not self.contactor.closed
        return not (self._ticks and self.monitor.valid)

    def configure(self, settings: Settings) -> None:
        self.settings = settings
        self.protection.configure(settings.protection)
        self.monitor.set_thresholds(settings.protection)
        draft, layout = self._draft, self.monitor.layout
        self._limits = Derating(settings, layout.cells)
        draft.charge_limit_v, draft.discharge_limit_v = self._limits.charge_v, self._limits.discharge_v
        draft.cells, draft.sensors = layout.cells, layout.sensors
        self.publish()

    def command(self, name: str) -> None:
        """Any command but `reset`, which replaces this object."""
        if name in _PERMISSIONS:
            what, permitted = _PERMISSIONS[name]
            self._permitted[what] = permitted
        if name in _CONTACTOR:
            self.contactor.want(_CONTACTOR[name])
        if name == "balance-stop" and True in self._bleeding:
            self._balance()
        elif name == "clear-fault":
            self.protection.clear()
        self.publish()

    def tick(self, current_a: float, link_v: float, isolation_kohm: float) -> None:
        monitor, contactor = self.monitor, self.contactor
        self._ticks += 1
        self._link_v, self.isolation_kohm = link_v, isolation_kohm
        self._current_a = round(current_a * 1000) / 1000
        monitor.scan()
        self.gauge.update(self._current_a, monitor, self._limits)
        if monitor.valid:
            self.protection.check(Stage.MEASURED)
        self._balance()
        if not contactor.closed:
            contactor.watch(link_v, monitor.voltage_v)
            self.protection.check(Stage.PRECHARGE)
            contactor.precharge(allowed=monitor.valid and not self.protection.faults.precharge)
        self.protection.check(Stage.LAST)
        self.publish()

    def publish(self) -> None:
        draft = self._draft
        self._publish_measurements(draft)
        self._publish_estimates(draft)
        self._publish_state(draft)
        self.readings: Readings = draft.finished()

    def _publish_measurements(self, draft: ReadingsBuilder) -> None:
        monitor = self.monitor
        draft.voltage_v = monitor.voltage_v
        draft.current_a = self._current_a
        draft.power_w = monitor.voltage_v * self._current_a
        draft.link_v = round(self._link_v * 100) / 100
        draft.isolation_kohm = self.isolation_kohm
        draft.uptime_s = (self._ticks - 1) / TICKS_A_SECOND if self._ticks else 0.0
        draft.cell_v = monitor.cell_v
        draft.cell_max_v, draft.cell_max_n = monitor.cell_max_v, monitor.cell_max_n
        draft.cell_min_v, draft.cell_min_n = monitor.cell_min_v, monitor.cell_min_n
        draft.temperature_c = monitor.temperature_c
        draft.temperature_max_c, draft.temperature_max_n = monitor.temperature_max_c, monitor.temperature_max_n
        draft.temperature_min_c, draft.temperature_min_n = monitor.temperature_min_c, monitor.temperature_min_n
        draft.temperature_avg_c = monitor.temperature_avg_c

    def _publish_estimates(self, draft: ReadingsBuilder) -> None:
        gauge, current_a, cells = self.gauge, self._current_a, self.monitor.layout.cells
        draft.soc_percent, draft.soh_percent, draft.cycles = gauge.soc_percent, gauge.soh_percent, gauge.cycles
        draft.capacity_ah = capacity_ah = gauge.capacity_ah
        draft.remaining_ah = remaining_ah = capacity_ah * gauge.soc_percent / 100
        draft.nominal_v = nominal_v = gauge.nominal_cell_v * cells
        draft.full_wh, draft.remaining_wh = capacity_ah * nominal_v, remaining_ah * gauge.nominal_cell_v * cells
        draft.charged_wh, draft.discharged_wh = gauge.charged_wh, gauge.discharged_wh
        draft.time_to_full_min = 60 * (capacity_ah - remaining_ah) / current_a if current_a > ACTIVE_A else 0.0
        draft.time_to_empty_min = 60 * remaining_ah / -current_a if current_a < -ACTIVE_A else 0.0

    def _publish_state(self, draft: ReadingsBuilder) -> None:
        gauge, protection, connected = self.gauge, self.protection, self.contactor.closed
        draft.charging = charging = self._current_a > ACTIVE_A
        draft.discharging = discharging = self._current_a < -ACTIVE_A
        draft.balancing = bleeding = any(self._bleeding)
        draft.cell_balancing = OneBasedTuple(self._bleeding) if bleeding else self._none_bleeding
        draft.connected, draft.precharging = connected, self.contactor.precharging
        if protection.state or self._starting:
            draft.state = protection.state
        elif charging or discharging:
            draft.state = State.CHARGING if charging else State.DISCHARGING
        else:
            draft.state = State.BALANCING if bleeding else State.IDLE

        charge_a, discharge_a = self._limits.currents_a(
            self.monitor, gauge.capacity_ah, gauge.most_discharge_c_rate * gauge.rated_ah
        )
        may_charge = self._permitted["charge"] and not protection.blocks_charge
        may_discharge = self._permitted["discharge"] and not protection.blocks_discharge
        draft.charge_enabled, draft.discharge_enabled = connected and may_charge, connected and may_discharge
        draft.charge_available_a = charge_a = charge_a if may_charge else 0.0
        draft.discharge_available_a = discharge_a = discharge_a if may_discharge else 0.0
        draft.charge_limit_a, draft.discharge_limit_a = (charge_a, discharge_a) if connected else (0.0, 0.0)

        draft.faulted, draft.fault = protection.faulted, protection.faults
        draft.warned, draft.warning = protection.warned, protection.warnings
        draft.fault_code, draft.fault_cell, draft.fault_device, draft.fault_value, draft.fault_threshold = (
            protection.most_severe
        )

    def _balance(self) -> None:
        allowed = (
            not self._starting
            and self._permitted["balance"]
            and self._current_a >= -ACTIVE_A
            and self.monitor.failed_chip is None
            and not self.protection.blocks_balancing
        )
        if allowed:
            self._bleeding = balancing.choose(self.monitor.cell_mv, self._bleeding, self.settings.balancing)
        else:
            self._bleeding = [False] * len(self._bleeding)
        self.monitor.balance(self._bleeding)
