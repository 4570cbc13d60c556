"""A scenario file, read into steps."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from bmsnode.bench.scenario import steps
from bmsnode.bench.scenario.frames import parse_frame
from bmsnode.bench.scenario.rig import Step
from bmsnode.files import bundled, yaml
from bmsnode.files.document import Document
from bmsnode.firmware.controller import check_command
from bmsnode.schema import Format, Section
from bmsnode.ticks import LONGEST_S, to_us

Seconds = Annotated[float, Field(ge=0, le=LONGEST_S)]
_ACTIONS = {  # each with the keys that may stand beside it
    "wait_s": (),
    "set": (),
    "send": (),
    "command": (),
    "play": (),
    "expect": ("within_s", "for_s"),
    "repeat": ("steps",),
}


class StepKeys(Section):
    wait_s: Seconds = 0
    set: dict[str, Any] = Field(default={})
    send: str = ""
    command: str = ""
    play: str = ""
    expect: Any = None
    within_s: Seconds = 0
    for_s: Seconds = 0
    repeat: int = Field(default=0, ge=0, le=10**9)
    steps: list["StepKeys"] = Field(default=[])


class ScenarioKeys(Section):
    format: Format = 1
    config: dict[str, Any] | None = None
    steps: list[StepKeys]


@dataclass
class Scenario:
    file: Document
    steps: steps.Repeat

    @property
    def config(self) -> Document:
        return self.file.at("config")


def load_scenario(name: str) -> Scenario:
    return read_scenario(yaml.load(bundled.find("scenario", name)))


def read_scenario(file: Document) -> Scenario:
    return Scenario(file, steps.Repeat(1, _steps(file.at("steps"), file.parse(ScenarioKeys).steps)))


def _steps(place: Document, listed: list[StepKeys]) -> list[Step]:
    return [_step(place.at(index), keys) for index, keys in enumerate(listed)]


def _step(place: Document, keys: StepKeys) -> Step:
    action = next((key for key in place.data if key in _ACTIONS), None)
    if action is None:
        raise place.error(f"a step needs one of: {', '.join(_ACTIONS)}")
    for key in place.data:
        if key != action and key not in _ACTIONS[action]:
            raise place.at(key).error(f"cannot stand beside `{action}`; start a new step with `- `")
    if action == "expect":
        return steps.Expect(place.at(action), keys.within_s, keys.for_s)
    if action == "repeat":
        if not keys.steps:
            raise place.error("`repeat` needs `steps` to repeat")
        return steps.Repeat(keys.repeat, _steps(place.at("steps"), keys.steps))
    with place.at(action).blamed():
        if action == "send":
            return steps.Send(parse_frame(keys.send))
        if action == "command":
            return steps.Command(check_command(keys.command))
        if action == "play":
            return steps.Play(place.folder / keys.play)
    return steps.Set(place.at(action)) if action == "set" else steps.Wait(to_us(keys.wait_s))
