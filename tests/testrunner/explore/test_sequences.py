"""The generated scenarios are valid under any protocol, and always end with a healthy battery."""

import pytest
import yaml

from bmsnode.files.document import Document
from bmsnode.scenario.parser import read_scenario
from bmsnode.scenario.setup import RunSetup
from bmsnode.suites import cases_of
from bmsnode.testrunner.explore.events import Action, Healthy, possible_actions
from bmsnode.testrunner.explore.generator import SequenceGenerator
from bmsnode.testrunner.explore.paces import paces
from bmsnode.testrunner.explore.sequence import Place, ScenarioWriter, TimedAction

ROLES = ("charger", "load", "monitor", "gateway")
HOT = Action("heat", {"set": {"hot": 1}}, {"set": {"hot": None}}, "sensors")
COLD = Action("cold", {"set": {"cold": 1}}, {"set": {"cold": None}}, "sensors")
HOTTER = Action("more heat", {"set": {"hot": 2}}, {"set": {"hot": None}}, "sensors")
MUTE = Action("a silence", {"set": {"mute": 1}}, {"set": {"mute": None}}, "muting")
EARLY = Place(1, is_from_end=False)
LATE = Place(-1, is_from_end=True)


def healthy(role, protocol="pylontech", **device):
    setup = RunSetup(flags={"protocol": protocol, "device": device})
    node = setup.first_node()
    node.power_on()
    return Healthy(role, setup.first_node(), node.readings, dut_current_a=20)


def outline(*events):
    """Return the steps after the start: the waits as numbers, and the other steps as their comments."""
    scenario = ScenarioWriter("charger", settle_s=10, strict=False).whole(events, must_recover=False)
    return [comment or step["wait_s"] for step, comment in scenario.steps[1:]]


def test_an_event_can_outlast_the_event_before():
    steps = outline(TimedAction(HOT, EARLY, 5), TimedAction(MUTE, LATE, 3))
    assert steps == ["Begin: heat", 4, "Begin: a silence", 1, "End: heat", 2, "End: a silence", 10]


def test_two_events_on_one_part_of_the_battery_take_turns():
    steps = outline(TimedAction(HOT, EARLY, 5), TimedAction(COLD, EARLY, 3))
    assert steps == ["Begin: heat", 5, "End: heat", 1, "Begin: cold", 3, "End: cold", 10]


def test_an_input_goes_straight_to_its_next_value_if_the_events_overlap():
    steps = outline(TimedAction(HOT, EARLY, 5), TimedAction(HOTTER, EARLY, 3))
    assert steps == ["Begin: heat", 5, "Begin: more heat", 3, "End: more heat", 10]
    steps = outline(TimedAction(HOT, EARLY, 5), TimedAction(HOTTER, Place(2, is_from_end=True), 3))
    assert steps == ["Begin: heat", 5, "End: heat", 2, "Begin: more heat", 3, "End: more heat", 10]


def test_an_event_ends_if_its_replacement_does_not_happen():
    steps = outline(TimedAction(HOT, EARLY, 5), TimedAction(HOTTER, EARLY, 3, happens=False))
    assert steps == ["Begin: heat", 5, "End: heat", 13]


def test_an_event_can_surround_the_others():
    steps = outline(TimedAction(MUTE, EARLY, 3), TimedAction(HOT, EARLY, 5, surrounds=True))
    assert steps == ["Begin: heat", 1, "Begin: a silence", 3, "End: a silence", 5, "End: heat", 10]


def test_an_event_that_does_not_happen_keeps_the_others_in_place():
    steps = outline(TimedAction(HOT, EARLY, 5, happens=False), TimedAction(MUTE, LATE, 3))
    assert steps == [4, "Begin: a silence", 3, "End: a silence", 10]


@pytest.mark.parametrize("protocol", ["bms", "pylontech", "daly", "nmea2000", "gbt27930"])
@pytest.mark.parametrize("role", ["charger", "load"])
def test_every_action_is_valid_for_the_protocol(role, protocol):
    actions = [action for kind in possible_actions(healthy(role, protocol)).values() for action in kind]
    steps = [step for action in actions for step in (action.begin, action.end) if step]
    scenario = read_scenario(Document({"steps": steps}))
    _, executor = RunSetup(flags={"protocol": protocol}, scenario=scenario).build()
    assert len(actions) > 15
    assert executor.error is None


def test_every_sequence_undoes_its_events_and_reads_back_from_its_text():
    battery = healthy("charger")
    generator = SequenceGenerator(possible_actions(battery), paces(battery))
    writer = ScenarioWriter("charger", settle_s=10, strict=True)
    for seed in range(60):
        scenario = writer.whole(generator.draw(str(seed)), must_recover=True)
        assert yaml.safe_load(scenario.text("heading")) == {"format": 1, **scenario.data}
        inputs = {}
        last_commands = {}
        for step, _ in scenario.steps:
            inputs |= step.get("set", {})
            direction, _, last_commands[direction] = step.get("command", "").partition("-")
        assert inputs.pop("soc_percent", 50) == 50
        assert set(inputs.values()) <= {None}
        assert "disable" not in last_commands.values()


def test_each_test_case_that_the_table_names_is_in_a_suite():
    known = {name for role in ROLES for name in cases_of(role)}
    for role in ROLES:
        for kind, actions in possible_actions(healthy(role)).items():
            named = {case for action in actions for case in action.cases} | set(kind.recovery_cases)
            assert named <= known


def test_a_skipped_test_case_leaves_out_its_events_alone():
    def words(**skip):
        return {action.words for kind in possible_actions(healthy("charger", skip=skip)).values() for action in kind}

    left_out = words() - words(**{"stop-isolation": "It has no such input"})
    assert left_out == {"a loss of isolation", "an alarm alone, for a loss of isolation"}
    assert words() == words(**{"load/*": "This is a charger", "silence": "This is a case for a display"})
