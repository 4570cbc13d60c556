"""A scenario file, read into steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import BeforeValidator, Field, ValidatorFunctionWrapHandler, WithJsonSchema, WrapValidator

from bmsnode.files import bundled, yaml
from bmsnode.files.document import Document
from bmsnode.scenario import steps
from bmsnode.scenario.context import Step
from bmsnode.scenario.expectations import Always, Expect, ExpectFrame, Given
from bmsnode.scenario.formula import SETTINGS, Duration
from bmsnode.scenario.until_sent import UntilSent
from bmsnode.schema import Format, Section
from bmsnode.ticks import LONGEST_S

AnyStep = TypeVar("AnyStep", bound=Step)


def _or_a_formula(value: object, as_a_number: ValidatorFunctionWrapHandler) -> object:
    return value if isinstance(value, str) and any(family in value for family in SETTINGS) else as_a_number(value)


Seconds = Annotated[
    float,
    Field(ge=0, le=LONGEST_S),
    WrapValidator(_or_a_formula),
    WithJsonSchema({"type": ["number", "string"], "minimum": 0, "maximum": LONGEST_S}),
]


def _or_a_file(value: object) -> object:
    return value if isinstance(value, dict) else {"file": value}


class PlayKeys(Section):
    file: str
    set: dict[str, Any] = Field(default={}, min_length=1)


class StepKeys(Section):
    wait_s: Seconds = 0
    set: dict[str, Any] = Field(default={})
    send: str = ""
    command: str = ""
    play: Annotated[PlayKeys, BeforeValidator(_or_a_file), WithJsonSchema({"type": ["string", "object"]})] = PlayKeys(
        file=""
    )
    expect: Any = None
    expect_frame: str = ""
    given: Any = None
    until_sent: Any = None
    within_s: Seconds = 0
    for_s: Seconds = 0
    repeat: int = Field(default=0, ge=0, le=10**9)
    steps: list["StepKeys"] = Field(default=[])
    node: str = ""
    replay: str = ""
    until_peak: Any = None


class AlwaysKeys(Section):
    expect: Any
    grace_s: Seconds = 0
    node: str = ""


class ScenarioKeys(Section):
    format: Format = 1
    description: str | None = ""
    config: dict[str, Any] | None = None
    always: list[AlwaysKeys] | None = None
    steps: list[StepKeys]


@dataclass
class Scenario:
    file: Document
    description: str
    steps: list[Step]
    always: list[Always]

    @property
    def config(self) -> Document:
        return self.file.at("config")

    @property
    def whole(self) -> Step:
        return steps.Repeat(1, self.steps)


def load_scenario(name: str) -> Scenario:
    return read_scenario(yaml.load(bundled.find("scenario", name)))


def read_scenario(file: Document) -> Scenario:
    keys = file.parse(ScenarioKeys)
    places = (file.at("always", index) for index in range(len(keys.always or ())))
    always = [_confined(Always(place.at("expect"), Duration(place.at("grace_s"))), place) for place in places]
    return Scenario(file, " ".join((keys.description or "").split()), _steps(file.at("steps")), always)


def _steps(place: Document) -> list[Step]:
    return [_step(place.at(index)) for index in range(len(place.data))]


def _step(place: Document) -> Step:
    name = next((key for key in place.data if key in _ACTIONS), None)
    if name is None:
        raise place.error(f"a step needs one of: {', '.join(_ACTIONS)}")
    for key in place.data:
        if key not in (name, "node", *_ACTIONS[name].beside):
            raise place.at(key).error(f"cannot stand beside `{name}`; start a new step with `- `")
    return _confined(_ACTIONS[name].read(place.at(name), place), place)


def _confined(step: AnyStep, place: Document) -> AnyStep:
    """A step's `node` holds for every step inside it too."""
    if place.has("node"):
        only = place.at("node")
        for inner in step.walk():
            if inner.only and inner.only.data != only.data:
                raise inner.only.error(f"the `repeat` around it is for {only.data} alone; remove one `node`")
            inner.only = only
    return step


def _repeat(value: Document, step: Document) -> Step:
    if not step.at("steps").data:
        raise step.error("`repeat` needs `steps` to repeat")
    return steps.Repeat(value.data, _steps(step.at("steps")))


def _expect(value: Document, step: Document) -> Step:
    return Expect(value, Duration(step.at("within_s")), Duration(step.at("for_s")))


def _expect_frame(value: Document, step: Document) -> Step:
    if not step.at("within_s").data:
        raise step.error("the frame must come after this step begins, so give it time with `within_s`")
    return ExpectFrame(value, Duration(step.at("within_s")))


def _until_peak(value: Document, step: Document) -> Step:
    if not (step.at("for_s").data and step.at("within_s").data):
        raise step.error("say with `for_s` how long it must not rise, and with `within_s` how long to wait at most")
    return steps.UntilPeak(value, Duration(step.at("for_s")), Duration(step.at("within_s")))


def _play(value: Document, step: Document) -> Step:
    from bmsnode.scenario.recorded import read_play

    return read_play(value)


def _replay(value: Document, step: Document) -> Step:
    from bmsnode.scenario.recorded import Replay

    return Replay(value)


class _Action(NamedTuple):
    read: Callable[[Document, Document], Step]  # from its value, and the whole step
    beside: tuple[str, ...] = ()  # the keys that may stand with it


_ACTIONS = {
    "wait_s": _Action(lambda value, _: steps.Wait(Duration(value))),
    "set": _Action(lambda value, _: steps.Set(value)),
    "send": _Action(lambda value, _: steps.Send(value)),
    "command": _Action(lambda value, _: steps.Command(value)),
    "play": _Action(_play),
    "replay": _Action(_replay),
    "expect": _Action(_expect, ("within_s", "for_s")),
    "expect_frame": _Action(_expect_frame, ("within_s",)),
    "given": _Action(lambda value, step: Given(value, Duration(step.at("within_s"))), ("within_s",)),
    "until_sent": _Action(lambda value, _: UntilSent(value)),
    "until_peak": _Action(_until_peak, ("within_s", "for_s")),
    "repeat": _Action(_repeat, ("steps",)),
}
