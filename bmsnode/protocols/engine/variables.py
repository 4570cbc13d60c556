"""This module compiles and runs the `variables` and `commands` sections of a profile.

A variable can change in four ways. A received frame sets it through a `remember` rule. A timeout puts it back to its
start value. A latch follows its `set` and `clear` conditions at every tick. A service writes its own variables.

A command in the `commands` section is edge-triggered: it runs on the tick on which its condition becomes true.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.files.document import Document
from bmsnode.firmware.controller import check_command
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.engine.keys import VariableKeys
from bmsnode.protocols.engine.scope import Scope
from bmsnode.protocols.engine.text import IDENTITY, identity_variables
from bmsnode.protocols.service import Host, Service
from bmsnode.ticks import MS_US, NEVER_US

# Python's integers have no limit, so a rule such as `x: x * x` would soon fill the memory.
_MAX_MAGNITUDE = 1 << 64


class Latch(NamedTuple):
    """A latch becomes 1 when `set_when` holds, and 0 when `clear_when` holds. If both hold, `set_when` wins."""

    set_when: Expression
    clear_when: Expression | None


@dataclass
class VariableRules:
    """This class holds the compiled `variables` and `commands` sections. Nodes share these rules."""

    start_values: dict[str, float] = field(default_factory=dict)
    timeouts_us: dict[str, int] = field(default_factory=dict)
    latches: dict[str, Latch] = field(default_factory=dict)
    commands: dict[str, Expression] = field(default_factory=dict)  # the condition for each firmware command

    def sample_values(self, all_at: float | None = None) -> dict[str, Any]:
        """Return variables for evaluating an expression without a node: the start values, or else `all_at` for each."""
        values = self.start_values
        if all_at is not None:
            values = dict.fromkeys(values, all_at)
        blank_identity = dict.fromkeys(IDENTITY, "")
        return {**values, **identity_variables(blank_identity)}


def read_variables(profile: Document, scope: Scope) -> VariableRules:
    """Compile the `variables` and `commands` sections. The variables of a service start at 0."""
    rules = VariableRules(start_values=dict.fromkeys(scope.variables, 0))
    for name in profile.at("variables").data or ():
        _add_variable(rules, name, profile.at("variables", name), scope)
    for name in profile.at("commands").data or {}:
        place = profile.at("commands", name)
        with place.error_context():
            check_command(name)
        rules.commands[name] = scope.expression(place)
    return rules


def _add_variable(rules: VariableRules, name: str, place: Document, scope: Scope) -> None:
    """Add one variable to the rules. The profile gives either a plain start value or a mapping of keys."""
    if not isinstance(place.data, dict):
        rules.start_values[name] = scope.constant(place)
        return

    keys = place.parse(VariableKeys)
    if place.has("start"):
        rules.start_values[name] = scope.constant(place.at("start"))
    if keys.timeout_ms:
        rules.timeouts_us[name] = round(keys.timeout_ms * MS_US)
    if place.has("set"):
        clear_when = None
        if place.has("clear"):
            clear_when = scope.expression(place.at("clear"))
        rules.latches[name] = Latch(scope.expression(place.at("set")), clear_when)
    elif place.has("clear"):
        raise place.error("`clear` is for a latch; say what raises it, with `set`")


class VariableStore(Service):
    """This service holds the variables of one node. Its deadline is the next timeout of a variable."""

    def __init__(self, host: Host, rules: VariableRules) -> None:
        super().__init__(host)
        self.rules = rules
        # Other services keep a reference to this dict, so it is changed in place and never replaced.
        self.values: dict[str, Any] = rules.start_values | identity_variables(host.identity)
        self.follows_ticks = bool(rules.latches or rules.commands)

        self._expiry_times_us: dict[str, int] = {}  # for each variable whose timeout is running
        self._active_commands: set[str] = set()  # the commands whose condition held on the last tick
        self._logged_failures: set[str] = set()

    def start(self) -> None:
        """Put every variable back to its start value."""
        self.values.update(self.rules.start_values)
        self._expiry_times_us = {}
        self._active_commands = set()
        self.due_us = NEVER_US

    def remember(self, values: Mapping[str, float]) -> None:
        """Set variables and restart their timeouts. If any value is too large, set none and raise OverflowError."""
        for name, value in values.items():
            if not -_MAX_MAGNITUDE <= value <= _MAX_MAGNITUDE:
                raise OverflowError(f"{name} would be beyond 64 bits")
        self.values.update(values)
        for name in values.keys() & self.rules.timeouts_us.keys():
            self._expiry_times_us[name] = self.host.now_us + self.rules.timeouts_us[name]
        self.due_us = min(self._expiry_times_us.values(), default=NEVER_US)

    def run(self) -> None:
        """Put each variable that has timed out back to its start value."""
        for name, expiry_us in list(self._expiry_times_us.items()):
            if expiry_us <= self.host.now_us:
                del self._expiry_times_us[name]
                self.values[name] = self.rules.start_values[name]
        self.due_us = min(self._expiry_times_us.values(), default=NEVER_US)

    def on_tick(self) -> None:
        """Update the latches, and then run each command whose condition has just become true."""
        readings = self.host.firmware.readings
        for name, latch in self.rules.latches.items():
            if self.holds(latch.set_when, readings):
                self.remember({name: 1})
            elif latch.clear_when and self.holds(latch.clear_when, readings):
                self.values[name] = 0

        active = [name for name, condition in self.rules.commands.items() if self.holds(condition, readings)]
        newly_active = [name for name in active if name not in self._active_commands]
        self._active_commands = set(active)
        for name in newly_active:
            self.host.command(name)

    def holds(self, condition: Expression, readings: Readings) -> bool:
        """Evaluate a condition with the present variables. A condition that fails counts as false."""
        try:
            return bool(condition.evaluate(readings, self.values))
        except EVALUATION_ERRORS as error:
            self.log_failure(condition.text, error, "it counts as false")
            return False

    def log_failure(self, subject: str, error: Exception, consequence: str = "it takes its default") -> None:
        """Log that the expression of a signal or a condition has failed. Each subject is logged only once."""
        if subject not in self._logged_failures:
            self._logged_failures.add(subject)
            self.host.events.record_rate_limited("error", f"{subject}: {error}; {consequence} whenever that happens")
