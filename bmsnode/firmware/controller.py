"""The firmware's main loop and its commands: measure, estimate, protect, balance, publish."""

from bmsnode.errors import InputError, unknown
from bmsnode.firmware import balancing
from bmsnode.firmware.contactor import Contactor
from bmsnode.firmware.faults import Stage
from bmsnode.firmware.gauge import Gauge
from bmsnode.firmware.limits import Limits
from bmsnode.firmware.monitor import Monitor
from bmsnode.firmware.protection import Protection
from bmsnode.firmware.readings import Numbered, Readings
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
        raise InputError(unknown("command", name, COMMANDS))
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
        self._limits = Limits(settings, self.monitor.layout.cells)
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
        monitor, gauge, protection, current_a = self.monitor, self.gauge, self.protection, self._current_a
        charging, discharging, bleeding = current_a > ACTIVE_A, current_a < -ACTIVE_A, True in self._bleeding
        if protection.state or self._starting:
            state = protection.state
        elif charging or discharging:
            state = State.CHARGING if charging else State.DISCHARGING
        else:
            state = State.BALANCING if bleeding else State.IDLE
        charge_fet, discharge_fet = self.charge_fet, self.discharge_fet
        capacity_ah = gauge.capacity_ah
        remaining_ah = capacity_ah * gauge.soc_percent / 100
        charge_limit_a, discharge_limit_a = self._limits.currents_a(
            monitor, capacity_ah, gauge.most_discharge_c_rate * gauge.rated_ah
        )
        if protection.blocks_charge or not self._permitted["charge"]:
            charge_limit_a = 0.0
        if protection.blocks_discharge or not self._permitted["discharge"]:
            discharge_limit_a = 0.0
        nominal_v = gauge.nominal_cell_v * monitor.layout.cells
        worst = protection.most_severe
        self.readings = Readings(
            state=state,
            charging=charging,
            discharging=discharging,
            balancing=bleeding,
            precharging=self.contactor.precharging,
            faulted=protection.faulted,
            warned=protection.warned,
            charge_enabled=charge_fet,
            discharge_enabled=discharge_fet,
            voltage_v=monitor.voltage_v,
            current_a=current_a,
            power_w=monitor.voltage_v * current_a,
            soc_percent=gauge.soc_percent,
            soh_percent=gauge.soh_percent,
            capacity_ah=capacity_ah,
            remaining_ah=remaining_ah,
            remaining_wh=remaining_ah * gauge.nominal_cell_v * monitor.layout.cells,
            cycles=gauge.cycles,
            time_to_full_min=60 * (capacity_ah - remaining_ah) / current_a if charging else 0.0,
            time_to_empty_min=60 * remaining_ah / -current_a if discharging else 0.0,
            cells=monitor.layout.cells,
            cell_v=monitor.cell_v,
            cell_balancing=Numbered(self._bleeding),
            cell_max_v=monitor.cell_max_v,
            cell_min_v=monitor.cell_min_v,
            temperature_c=monitor.temperature_c,
            temperature_max_c=monitor.temperature_max_c,
            temperature_min_c=monitor.temperature_min_c,
            temperature_avg_c=monitor.temperature_avg_c,
            charge_limit_a=charge_limit_a if charge_fet else 0.0,
            discharge_limit_a=discharge_limit_a if discharge_fet else 0.0,
            charge_limit_v=self._limits.charge_v,
            discharge_limit_v=self._limits.discharge_v,
            fault=protection.faults,
            warning=protection.warnings,
            fault_code=worst.code,
            fault_cell=worst.cell,
            fault_device=worst.device,
            fault_value=worst.value,
            fault_threshold=worst.threshold,
            connected=self.contactor.closed,
            link_v=round(self._link_v * 100) / 100,
            isolation_kohm=self.isolation_kohm,
            uptime_s=max(0, self._ticks - 1) / TICKS_A_SECOND,
            charged_wh=gauge.charged_wh,
            discharged_wh=gauge.discharged_wh,
            full_wh=capacity_ah * nominal_v,
            nominal_v=nominal_v,
            cell_max_n=monitor.cell_v.index(monitor.cell_max_v) + 1,
            cell_min_n=monitor.cell_v.index(monitor.cell_min_v) + 1,
            temperature_max_n=monitor.temperature_c.index(monitor.temperature_max_c) + 1,
            temperature_min_n=monitor.temperature_c.index(monitor.temperature_min_c) + 1,
            sensors=monitor.layout.sensors,
            charge_available_a=charge_limit_a,
            discharge_available_a=discharge_limit_a,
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
