"""This module guesses enumerations: the state of the battery or of a contactor, and fault codes.

The source of an enumeration is a chain of conditions, such as `FAULT if faulted else Run if connected else Idle`.
"""

from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import Guess
from bmsnode.tools.draft.value_tables import (
    ALARM_LEVELS,
    format_value,
    label_tags,
    means_good,
    means_yes,
    understood_label_tags,
)
from bmsnode.tools.draft.vocabulary import matching_rule, rules

ANY_ALARM = "LEVELed"  # The table "alarms" gives this role to an alarm that names no cause.

_ALWAYS = "true"  # The condition of a branch that applies when no earlier branch does.
_WORKING_CONDITIONS = frozenset(("connected", "not connected", "discharging"))
_MIN_NAMED_BITS = 4
_FAULT_CODE_TAGS = frozenset((*ALARM_LEVELS, "code", "state", "active"))
_CONTACTOR_STATE_TAGS = frozenset(("contactor", "state", "feedback", "pole", "index"))
_WHOLE_BATTERY_TAGS = frozenset(("bms", "pack", "traction", "state", "health", "soc"))

# Each condition and the value that it selects, in order of priority. The last value is the default.
_Branches = dict[str, float]


def guess_state(evidence: Evidence) -> Guess | None:
    """Return a guess if the signal is a state or a fault code, and at least two of its labels are understood."""
    tags = evidence.name.tags - {"bms", "pack", "traction"}
    if "fault" in tags and tags <= _FAULT_CODE_TAGS:
        branches = _fault_code_branches(evidence, "fault")
    elif "warn" in tags and tags <= _FAULT_CODE_TAGS:
        branches = _fault_code_branches(evidence, "warning")
    elif _is_bit_field(evidence):
        return None
    elif "contactor" in tags and tags <= _CONTACTOR_STATE_TAGS:
        branches = _state_branches(evidence, is_contactor=True)
    elif tags == {"state"} and _is_about_whole_battery(evidence):
        branches = _state_branches(evidence, is_contactor=False)
    else:
        return None
    if len(branches) < 2:
        return None

    is_fault_code = bool(tags & ALARM_LEVELS)
    may_lack_a_state = not is_fault_code and not _is_complete(evidence, branches)

    _, default = branches.popitem()
    source = ""
    for condition, value in branches.items():
        source += f"{format_value(evidence, value)} if {condition} else "
    source += format_value(evidence, default)
    guess = Guess(source, "state", ignore_range=not evidence.trusts_range)
    guess.doubt(evidence.unknown_word_doubt)
    if may_lack_a_state:
        guess.doubt("another of its labels may be the right one at work, in a charge or in a fault")
    return guess


def _is_complete(evidence: Evidence, branches: _Branches) -> bool:
    """Return whether the branches cover a battery at work, in a charge and in a fault.

    If one of these has no branch, a label that the branches do not use may be the right one for it.
    """
    labels = label_tags(evidence)
    left_out = {value: tags for value, tags in labels.items() if value not in branches.values()}
    if not left_out:
        return True
    if not branches.keys() & _WORKING_CONDITIONS:
        return False
    if "contactor" in evidence.name.tags:
        return True
    has_unknown_label = not left_out.keys() <= understood_label_tags(evidence).keys()
    left_out_tags = frozenset().union(*left_out.values())
    may_lack_fault = "faulted" not in branches and (has_unknown_label or "fault" in left_out_tags)
    may_lack_charge = "charging" not in branches and left_out_tags & {"charge", "charger"}
    return not (may_lack_fault or may_lack_charge)


def _is_bit_field(evidence: Evidence) -> bool:
    """Return whether the labels name single bits, of which several can be set at a time."""
    values = [value for value in label_tags(evidence) if value]
    return len(values) >= _MIN_NAMED_BITS and all(int(value).bit_count() == 1 for value in values)


def _is_about_whole_battery(evidence: Evidence) -> bool:
    """Return whether a state is the battery's. A bare "State" belongs to whatever its message is about."""
    return bool(evidence.name.tags & {"bms", "pack"}) or evidence.message_tags <= _WHOLE_BATTERY_TAGS


def _fault_code_branches(evidence: Evidence, level: str) -> _Branches:
    """Return a branch for each label that names an alarm, and the default. The table must have a "no fault" label."""
    branches: _Branches = {}
    for value, tags in understood_label_tags(evidence).items():
        rule = matching_rule("alarms", tags, also_allowed=ALARM_LEVELS)
        if rule and rule.gives != ANY_ALARM:
            branches.setdefault(rule.gives.replace("LEVEL", level), value)

    for value, tags in label_tags(evidence).items():
        if means_good(tags) or means_yes(tags) is False:
            branches[_ALWAYS] = value
            return branches
    return {}


def _state_branches(evidence: Evidence, *, is_contactor: bool) -> _Branches:
    """Return a branch for each rule of the table "states" that a label matches. A healthy state must be among them."""
    labels = understood_label_tags(evidence)
    branches: _Branches = {}
    for rule in rules("states"):
        # A contactor's "Error" is a fault of the contactor, and not just any fault of the battery.
        if is_contactor and rule.gives == "faulted":
            continue
        for value, tags in labels.items():
            if matching_rule("states", tags, also_allowed=("state", "doing")) is rule:
                branches[rule.gives] = value
                break

    # In a table with both "Standby" and "Ready" and nothing more active, "Ready" means that the contactor is closed.
    idle_values = [value for value, tags in labels.items() if tags == {"idle"}]
    ready_values = [value for value, tags in labels.items() if tags == {"ready"}]
    if idle_values and ready_values and not branches.keys() & _WORKING_CONDITIONS:
        del branches[_ALWAYS]
        branches["connected"] = ready_values[0]
        branches[_ALWAYS] = idle_values[0]

    if "connected" not in branches and _ALWAYS not in branches:
        return {}
    # In a table with both "Idle" and "Open", the battery is idle with the contactor closed. So "Idle" goes last.
    if _ALWAYS in branches and "not connected" in branches:
        branches[_ALWAYS] = branches.pop(_ALWAYS)
    return branches
