"""Reads a scenario file into steps.

The classes whose names end in `Keys` check the types in the file, and define its JSON schema. The steps are then built
from the `Document` itself, so that each step knows its file and line. `_STEP_KINDS` lists every kind of step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, ValidatorFunctionWrapHandler, WithJsonSchema, WrapValidator

from bmsnode.files.document import Document
from bmsnode.scenario import steps
from bmsnode.scenario.context import Step
from bmsnode.scenario.expect_message import ExpectMessage, MessageKeys
from bmsnode.scenario.expectations import Always, Expect, Expectation, ExpectFrame, Given, Invariant
from bmsnode.scenario.formula import SETTING_PREFIXES, Duration
from bmsnode.scenario.inject import Inject
from bmsnode.scenario.until_sent import UntilSent
from bmsnode.schema import Format, Section
from bmsnode.ticks import LONGEST_S


def _accept_formula(value: object, validate_as_number: ValidatorFunctionWrapHandler) -> object:
    """Accept text that names a setting as a formula. Any other text, such as "5 s", gets the error for a number."""
    if isinstance(value, str) and any(prefix in value for prefix in SETTING_PREFIXES):
        return value
    return validate_as_number(value)


def _accept_file_name(value: object) -> object:
    """Expand the short form `play: NAME` to `play: {file: NAME}`."""
    if isinstance(value, dict):
        return value
    return {"file": value}


Seconds = Annotated[
    float,
    Field(ge=0, le=LONGEST_S),
    WrapValidator(_accept_formula),
    WithJsonSchema({"type": ["number", "string"], "minimum": 0, "maximum": LONGEST_S}),
]


Severity = Literal["required", "advisory"]


class PlayKeys(Section):
    """The file that a `play` step follows. For a CAN log, `set` gives each input as an expression of signals."""

    file: str
    set: dict[str, Any] = Field(default={}, min_length=1)


PlayKeysOrFileName = Annotated[
    PlayKeys, BeforeValidator(_accept_file_name), WithJsonSchema({"type": ["string", "object"]})
]


class StepKeys(Section):
    """One step of a scenario. A step has one action, and may have options such as `within_s` or `node`."""

    wait_s: Seconds = 0
    set: dict[str, Any] = Field(default={})
    send: str = ""
    command: str = ""
    play: PlayKeysOrFileName = PlayKeys(file="")
    expect: Any = None
    expect_frame: str = ""
    expect_message: MessageKeys = MessageKeys(name="")
    given: Any = None
    until_sent: Any = None
    within_s: Seconds = 0
    for_s: Seconds = 0
    repeat: int = Field(default=0, ge=0, le=10**9)
    steps: list["StepKeys"] = Field(default=[])
    node: str = ""
    replay: str = ""
    until_peak: Any = None
    inject: str = ""
    every_ms: float = Field(default=1000, ge=1, le=LONGEST_S)
    channel: str = ""
    expect_device: str = ""
    severity: Severity = "required"


class AlwaysKeys(Section):
    """A condition that must hold during the whole scenario. The condition may be false for up to `grace_s`."""

    expect: Any
    grace_s: Seconds = 0
    node: str = ""
    severity: Severity = "required"


class ScenarioKeys(Section):
    """A scenario file, whose steps change the battery and state what must follow."""

    format: Format = 1
    description: str | None = ""
    config: dict[str, Any] | None = None
    always: list[AlwaysKeys] | None = None
    steps: list[StepKeys]
    severity: Severity = "required"
    role: Literal["charger", "load", "monitor", "gateway"] | None = None


@dataclass
class Scenario:
    """A scenario that has been read. Its steps have not yet been checked against a node."""

    file: Document
    description: str
    steps: list[Step]
    always: list[Invariant]
    # A bundled test case can make `bmsnode_millis()` of the C header wrap at this time on the battery's clock.
    millis_wrap_us: int | None = None

    @property
    def config(self) -> Document:
        """Return the scenario's `config` section, which overrides the configuration file."""
        return self.file.at("config")

    @property
    def whole(self) -> Step:
        """Return a single step that contains all the steps."""
        return steps.Repeat(times=1, steps=self.steps)


def read_scenario(file: Document) -> Scenario:
    """Return the scenario in a YAML document, or raise InputError."""
    keys = file.parse(ScenarioKeys)
    description = " ".join((keys.description or "").split())
    always: list[Invariant] = [_read_always(place) for place in _list_items(file.at("always"))]
    scenario = Scenario(file, description, _read_steps(file.at("steps")), always)
    _apply_role_key(scenario)
    for step in [scenario.whole, *always]:
        _apply_severity_key(step, file)
    return scenario


def _apply_role_key(scenario: Scenario) -> None:
    """If the scenario names the role of the DUT, hold the DUT to the rules throughout."""
    role = scenario.file.at("role")
    # The rules and the decoder are imported only when a scenario needs them, to keep start-up fast.
    if role.data == "monitor":
        from bmsnode.scenario.output_watch import OutputWatch

        scenario.always.insert(0, OutputWatch(role))
    elif role.data == "gateway":
        from bmsnode.scenario.gateway_watch import GatewayWatch

        scenario.always.insert(0, GatewayWatch(role))
    elif role.data:
        from bmsnode.scenario.rule_watch import RuleWatch

        scenario.always.insert(0, RuleWatch(role))
    for step in scenario.whole.walk():
        if isinstance(step, Expectation):
            step.take_role(role.data)


def _list_items(place: Document) -> list[Document]:
    return [place.at(index) for index in range(len(place.data or []))]


def _read_always(place: Document) -> Always:
    always = Always(place.at("expect"), Duration(place.at("grace_s")))
    _apply_node_key(always, place)
    _apply_severity_key(always, place)
    return always


def _read_steps(place: Document) -> list[Step]:
    return [_read_step(item) for item in _list_items(place)]


def _read_step(place: Document) -> Step:
    """Build one step. The first key that names an action decides the kind of step."""
    action = next((key for key in place.data if key in _STEP_KINDS), None)
    if action is None:
        raise place.error(f"a step needs one of: {', '.join(_STEP_KINDS)}")
    kind = _STEP_KINDS[action]
    for key in place.data:
        if key not in (action, "node", *kind.options):
            raise place.at(key).error(f"cannot stand beside `{action}`; start a new step with `- `")
    step = kind.read(place.at(action), place)
    _apply_node_key(step, place)
    _apply_severity_key(step, place)
    return step


def _apply_severity_key(step: Step, place: Document) -> None:
    """If the place has `severity: advisory`, make the step advisory, with every expectation inside it."""
    if place.at("severity").data != "advisory":
        return
    for inner in step.walk():
        if isinstance(inner, Expectation):
            inner.is_advisory = True


def _apply_node_key(step: Step, place: Document) -> None:
    """If the step has a `node` key, restrict the step and every step inside it to that node."""
    if not place.has("node"):
        return
    node_key = place.at("node")
    for inner in step.walk():
        if inner.node_key and inner.node_key.data != node_key.data:
            raise inner.node_key.error(f"the `repeat` around it is for {node_key.data} alone; remove one `node`")
        inner.node_key = node_key


def _read_repeat(value: Document, step: Document) -> Step:
    if not step.at("steps").data:
        raise step.error("`repeat` needs `steps` to repeat")
    return steps.Repeat(value.data, _read_steps(step.at("steps")))


def _read_inject(value: Document, step: Document) -> Step:
    every_ms = step.at("every_ms").data
    lasting = None
    if "for_s" in step.data:
        if not every_ms:
            raise step.at("for_s").error("limits how long a frame repeats; add `every_ms`, or remove `for_s`")
        lasting = Duration(step.at("for_s"))
    return Inject(value, every_ms, lasting, step.at("channel"))


def _read_expect(value: Document, step: Document) -> Step:
    return Expect(value, Duration(step.at("within_s")), Duration(step.at("for_s")))


def _read_expect_frame(value: Document, step: Document) -> Step:
    if not step.at("within_s").data:
        raise step.error("the frame must come after this step begins, so give it time with `within_s`")
    return ExpectFrame(value, Duration(step.at("within_s")))


def _read_expect_device(value: Document, step: Document) -> Step:
    from bmsnode.scenario.expect_device import ExpectDevice

    if value.data == "running" and not step.at("for_s").data:
        raise step.error("say with `for_s` how long the DUT must go on running")
    return ExpectDevice(value, Duration(step.at("for_s")))


def _read_given(value: Document, step: Document) -> Step:
    return Given(value, Duration(step.at("within_s")))


def _read_until_peak(value: Document, step: Document) -> Step:
    if not (step.at("for_s").data and step.at("within_s").data):
        raise step.error("say with `for_s` how long it must not rise, and with `within_s` how long to wait at most")
    return steps.UntilPeak(value, Duration(step.at("for_s")), Duration(step.at("within_s")))


def _read_play(value: Document, step: Document) -> Step:
    # The readers of tables and logs are imported only when a scenario needs them, to keep start-up fast.
    from bmsnode.scenario.recorded import read_play

    return read_play(value)


def _read_replay(value: Document, step: Document) -> Step:
    from bmsnode.scenario.recorded import Replay

    return Replay(value)


class _StepKind(NamedTuple):
    """One row of the table of steps."""

    # This function builds the step. It takes the value of the action's key, and the whole step.
    read: Callable[[Document, Document], Step]
    # These keys may stand beside the action's key. The key `node` is allowed on every step.
    options: tuple[str, ...] = ()


_STEP_KINDS = {
    "wait_s": _StepKind(lambda value, _: steps.Wait(Duration(value))),
    "set": _StepKind(lambda value, _: steps.Set(value)),
    "send": _StepKind(lambda value, _: steps.Send(value)),
    "inject": _StepKind(_read_inject, options=("every_ms", "for_s", "channel")),
    "command": _StepKind(lambda value, _: steps.Command(value)),
    "play": _StepKind(_read_play),
    "replay": _StepKind(_read_replay),
    "expect": _StepKind(_read_expect, options=("within_s", "for_s", "severity")),
    "expect_frame": _StepKind(_read_expect_frame, options=("within_s", "severity")),
    "expect_message": _StepKind(ExpectMessage, options=("within_s", "for_s", "severity")),
    "expect_device": _StepKind(_read_expect_device, options=("for_s", "severity")),
    "given": _StepKind(_read_given, options=("within_s",)),
    "until_sent": _StepKind(lambda value, _: UntilSent(value)),
    "until_peak": _StepKind(_read_until_peak, options=("within_s", "for_s")),
    "repeat": _StepKind(_read_repeat, options=("steps", "severity")),
}
