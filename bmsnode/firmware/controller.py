"""The firmware's main loop and its commands: measure, estimate, protect, balance, publish."""

from bmsnode.errors import InputError, unknown
from bmsnode.firmware import balancing
from bmsnode.firmware.gauge import Gauge
from bmsnode.firmware.limits import Limits
from bmsnode.firmware.monitor import Monitor
from bmsnode.firmware.protection import Protection
from bmsnode.firmware.readings import Numbered, Readings, State
from bmsnode.firmware.settings import Settings

ACTIVE_A = 0.5
PRECHARGE_DONE = 0.9
PRECHARGE_TICKS = 50
_PERMISSIONS = {
    "charge-enable": ("charge", True),
    "charge-disable": ("charge", False),
    "discharge-enable": ("discharge", True),
    "discharge-disable": ("discharge", False),
    "balance-start": ("balance", True),
    "balance-stop": ("balance", False),
}
COMMANDS = ("none", *_PERMISSIONS, "clear-fault", "reset")


def check_command(name: object) -> str:
    if not isinstance(name, str) or name not in COMMANDS:
        raise InputError(unknown("command", name, COMMANDS))
    return name


class Firmware:
    """One run of the firmware, from power-on or a reset. The monitor and the gauge outlive it."""

    def __init__(self, settings: Settings, monitor: Monitor, gauge: Gauge) -> None:
        self.monitor = monitor
        self.gauge = gauge
        self.protection = Protection(settings.protection, monitor.layout.cells, self._locate)
        self.precharging = False
        self.connected = False  # the precharge is done
        self._permitted = {"charge": True, "discharge": True, "balance": True}
        self._precharge_ticks = 0
        self._current_a = 0.0
        self._bleeding = [False] * monitor.layout.cells
        self.configure(settings)

    @property
    def charge_fet(self) -> bool:
        return self.connected and self._permitted["charge"] and not self.protection.blocks_charge

    @property
    def discharge_fet(self) -> bool:
        return self.connected and self._permitted["discharge"] and not self.protection.blocks_discharge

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
        if name == "balance-stop" and True in self._bleeding:
            self._balance()
        elif name == "clear-fault":
            self.protection.clear()
        self.publish()

    def tick(self, current_a: float, load_v: float) -> None:
        monitor = self.monitor
        self._current_a = round(current_a * 1000) / 1000
        monitor.scan()
        self.gauge.update(self._current_a, monitor, self._limits)
        if monitor.valid:
            self.protection.check(
                {
                    "cell_over_voltage": monitor.cell_max_v,
                    "cell_under_voltage": monitor.cell_min_v,
                    "pack_over_voltage": monitor.voltage_v,
                    "pack_under_voltage": monitor.voltage_v,
                    "over_temperature": monitor.temperature_max_c,
                    "under_temperature": monitor.temperature_min_c,
                }
            )
        self._balance()
        if not self.connected:
            self._precharge(load_v)
        self.protection.check(
            {"communication": monitor.failed_chip is not None, "balancing": monitor.stuck_chip is not None}
        )
        self.publish()

    def publish(self) -> None:
        monitor, gauge, protection, current_a = self.monitor, self.gauge, self.protection, self._current_a
        charging, discharging, bleeding = current_a > ACTIVE_A, current_a < -ACTIVE_A, True in self._bleeding
        if protection.state or not self.connected:
            state = protection.state
        elif charging or discharging:
            state = State.CHARGING if charging else State.DISCHARGING
        else:
            state = State.BALANCING if bleeding else State.IDLE
        charge_fet, discharge_fet = self.charge_fet, self.discharge_fet
        capacity_ah = gauge.capacity_ah
        remaining_ah = capacity_ah * gauge.soc_percent / 100
        charge_limit_a, discharge_limit_a = self._limits.currents_a(monitor, capacity_ah)
        self.readings = Readings(
            state,
            charging,
            discharging,
            bleeding,
            self.precharging,
            protection.faulted,
            protection.warned,
            charge_fet,
            discharge_fet,
            monitor.voltage_v,
            current_a,
            monitor.voltage_v * current_a,
            gauge.soc_percent,
            gauge.soh_percent,
            capacity_ah,
            remaining_ah,
            remaining_ah * gauge.nominal_cell_v * monitor.layout.cells,
            gauge.cycles,
            60 * (capacity_ah - remaining_ah) / current_a if charging else 0.0,
            60 * remaining_ah / -current_a if discharging else 0.0,
            monitor.layout.cells,
            monitor.cell_v,
            Numbered(self._bleeding),
            monitor.cell_max_v,
            monitor.cell_min_v,
            monitor.temperature_c,
            monitor.temperature_max_c,
            monitor.temperature_min_c,
            monitor.temperature_avg_c,
            charge_limit_a if charge_fet else 0.0,
            discharge_limit_a if discharge_fet else 0.0,
            self._limits.charge_v,
            self._limits.discharge_v,
            protection.faults,
            protection.warnings,
            *protection.most_severe,
        )

    def _balance(self) -> None:
        allowed = (
            self.connected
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

    def _precharge(self, load_v: float) -> None:
        self._precharge_ticks = self._precharge_ticks + 1 if self.precharging else 0
        self.connected = self.precharging and load_v >= PRECHARGE_DONE * self.monitor.voltage_v
        self.protection.check({"precharge": not self.connected and self._precharge_ticks >= PRECHARGE_TICKS})
        self.precharging = self.monitor.valid and not self.connected and not self.protection.faults.precharge

    def _locate(self, name: str) -> tuple[int, int]:
        monitor = self.monitor
        extreme = max if "over" in name else min
        if name.startswith("cell"):
            index = monitor.cell_mv.index(extreme(monitor.cell_mv))
            return index + 1, monitor.layout.chip_of_cell[index]
        if name.endswith("temperature"):
            return 0, monitor.temperature_c.index(extreme(monitor.temperature_c))
        return 0, {"communication": monitor.failed_chip, "balancing": monitor.stuck_chip}.get(name) or 0
