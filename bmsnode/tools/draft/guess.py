"""This module defines a guess about one signal, and formats the numbers in its source."""

from dataclasses import dataclass

# These are the roles of the members of a series. {n} stands for the number of the cell or the sensor.
CELL_V = "cell_v[{n}]"
SENSOR_C = "temperature_c[{n}]"
BALANCING = "cell_balancing[{n}]"
SERIES_ROLES = (CELL_V, SENSOR_C, BALANCING)

# A motor controller or a charger measures these too.
ROLES_OF_ANY_ECU = ("voltage_v", "current_a", "power_w", "temperature_avg_c", SENSOR_C)

# The role of a main reading starts with one of these.
_MAIN_ROLES = (
    "voltage_v",
    "current_a",
    "soc_percent",
    "soh_percent",
    "charge_limit",
    "discharge_limit",
    "cell_v",
    "cell_max_v",
    "cell_min_v",
    "temperature_c",
    "temperature_max_c",
    "temperature_min_c",
    "temperature_avg_c",
)


@dataclass
class Guess:
    """What the draft proposes to send in one signal."""

    source: str  # The expression for the profile. In a series or a sweep, it still contains {n}.
    # The reading before any conversion. A signal that carries no single reading has one of these roles instead:
    # "state", "counter", "checksum", "index", "healthy" (a constant that means no fault) or "constant" (from a log).
    role: str = ""
    doubts: tuple[str, ...] = ()  # The reasons why the guess may be wrong. The draft shows them to the user.
    note: str = ""  # A remark for the user, which goes at the end of the line.
    ignore_range: bool = False  # The DBC's declared range would clip the value.
    wraps: bool = False  # The source sends a negative value in an unsigned signal, as a two's complement.
    number: int | str | None = None  # What replaces {n}: a number from 1 in a series, or an expression in a sweep.

    @property
    def sure(self) -> bool:
        """Return whether nothing speaks against the guess. Any other guess is commented out, and marked as doubtful."""
        return not self.doubts

    def doubt(self, reason: str | None) -> None:
        """Make the guess doubtful if there is a reason, and keep the earlier reasons."""
        if reason and reason not in self.doubts:
            self.doubts += (reason,)

    def add_note(self, note: str) -> None:
        """Add a remark for the user, and keep the earlier remarks."""
        if self.note:
            self.note += "; "
        self.note += note


SignalKey = tuple[str, str]  # The name of a message, and the name of one of its signals.
Guesses = dict[SignalKey, Guess]


def format_number(value: float) -> str:
    """Format a number for a source, without a trailing ".0" or floating-point noise."""
    return f"{value:.10g}"


def add_offset(expression: str, offset: int) -> str:
    """Return the text of an expression plus a constant, such as "n - 1"."""
    if offset > 0:
        return f"{expression} + {offset}"
    if offset < 0:
        return f"{expression} - {-offset}"
    return expression


def sure_role(key: SignalKey, guesses: Guesses) -> str | None:
    """Return the role of a signal that has a sure guess, or None for any other signal."""
    guess = guesses.get(key)
    if guess and guess.sure:
        return guess.role
    return None


def is_main_reading(role: str) -> bool:
    """Return whether a role is a voltage, a current, a temperature, a limit, the SOC or the SOH."""
    return role.startswith(_MAIN_ROLES)
