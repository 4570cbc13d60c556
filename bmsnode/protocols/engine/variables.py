"""A profile's variables on one node: what frames leave in them, their time-outs and latches, and `commands`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bmsnode.expression import FAILURES, Expression
from bmsnode.files.document import Document
from bmsnode.firmware.controller import check_command
from bmsnode.protocols.engine.keys import VariableKeys
from bmsnode.protocols.engine.scope import Scope
from bmsnode.protocols.engine.text import IDENTITY, identity_key
from bmsnode.protocols.service import Host, Service
from bmsnode.ticks import MS_US, NEVER_US

LARGEST = 1 << 64  # or `x: x * x` would soon fill the memory


@dataclass
class VariableRules:
    starts: dict[str, float] = field(default_factory=dict)
    timeouts_us: dict[str, int] = field(default_factory=dict)
    latches: dict[str, tuple[Expression, Expression | None]] = field(default_factory=dict)
    commands: dict[str, Expression] = field(default_factory=dict)

    def trials(self, value: float | None = None) -> dict[str, Any]:
        """Variables to try expressions out with: as at the start, or all at one value."""
        values = self.starts if value is None else dict.fromkeys(self.starts, value)
        return {**values, **{identity_key(name): "" for name in IDENTITY}}


def read_variables(profile: Document, scope: Scope) -> VariableRules:
    rules = VariableRules(starts=dict.fromkeys(scope.variables, 0))
    for name in profile.at("variables").data or ():
        place = profile.at("variables", name)
        if not isinstance(place.data, dict):
            rules.starts[name] = scope.constant(place)
            continue
        keys = place.parse(VariableKeys)
        rules.starts[name] = scope.constant(place.at("start")) if place.has("start") else 0
        if keys.timeout_ms:
            rules.timeouts_us[name] = round(keys.timeout_ms * MS_US)
        if place.has("set"):
            clear = scope.expression(place.at("clear")) if place.has("clear") else None
            rules.latches[name] = scope.expression(place.at("set")), clear
        elif place.has("clear"):
            raise place.error("`clear` is for a latch; say what raises it, with `set`")
    for name in profile.at("commands").data or {}:
        with profile.at("commands", name).error_context():
            check_command(name)
        rules.commands[name] = scope.expression(profile.at("commands", name))
    return rules


class VariableStore(Service):
    def __init__(self, host: Host, rules: VariableRules) -> None:
        super().__init__(host)
        self.rules = rules
        self.values: dict[str, Any] = rules.starts | {identity_key(key): text for key, text in host.identity.items()}
        self.follows_ticks = bool(rules.latches or rules.commands)
        self._lapses_us: dict[str, int] = {}
        self._held: set[str] = set()  # the commands whose condition held on the last tick
        self._failed: set[str] = set()

    def start(self) -> None:
        self.values.update(self.rules.starts)
        self._lapses_us, self._held, self.due_us = {}, set(), NEVER_US

    def remember(self, values: Mapping[str, float]) -> None:
        """All of them, or OverflowError and none."""
        for name, value in values.items():
            if not -LARGEST <= value <= LARGEST:
                raise OverflowError(f"{name} would be beyond 64 bits")
        self.values.update(values)
        for name in values.keys() & self.rules.timeouts_us.keys():
            self._lapses_us[name] = self.host.now_us + self.rules.timeouts_us[name]
        self.due_us = min(self._lapses_us.values(), default=NEVER_US)

    def run(self) -> None:
        for name, lapse_us in list(self._lapses_us.items()):
            if lapse_us <= self.host.now_us:
                del self._lapses_us[name]
                self.values[name] = self.rules.starts[name]
        self.due_us = min(self._lapses_us.values(), default=NEVER_US)

    def on_tick(self) -> None:
        for name, (raises, clears) in self.rules.latches.items():
            if self.holds(raises):
                self.remember({name: 1})
            elif clears and self.holds(clears):
                self.values[name] = 0
        holding = [name for name, condition in self.rules.commands.items() if self.holds(condition)]
        fresh, self._held = [name for name in holding if name not in self._held], set(holding)
        for name in fresh:
            self.host.command(name)

    def holds(self, condition: Expression, variables: Mapping[str, Any] | None = None) -> bool:
        try:
            return bool(condition.evaluate(self.host.firmware.readings, variables or self.values))
        except FAILURES as error:
            self.fail(condition.text, error, "it counts as false")
            return False

    def fail(self, what: str, error: Exception, outcome: str = "it takes its default") -> None:
        """Says once that an expression could not be worked out."""
        if what not in self._failed:
            self._failed.add(what)
            self.host.events.note("error", f"{what}: {error}; {outcome} whenever that happens")
