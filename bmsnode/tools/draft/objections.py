"""This module finds the reasons why a measurement may not be what its name suggests.

The reasons lie around the name: in the signal's unit, its comment, its message and its neighbours.
"""

from collections.abc import Set

from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import EXTREMES, OTHER_DEVICES, PARTS, STATISTICS, SUBJECTS, Evidence
from bmsnode.tools.draft.guess import CELL_V, ROLES_OF_ANY_ECU, SENSOR_C
from bmsnode.tools.draft.vocabulary import UNKNOWN_UNIT, WordRule, parse_unit

_THRESHOLD_WORDS = frozenset(("max", "maximum", "min", "minimum"))  # "High" and "lowest" are measured.
_DRIVE_WORDS = frozenset(("drive", "driving", "regen", "regenerative", "recup"))
# HighVoltage may be the pack's voltage, and MaxStringVoltage may be that of the highest of several strings.
_MEASURED_VOLTAGE_WORDS = frozenset(("high", "highest", "lowest", "string", "stack"))
_COMPONENTS = frozenset(("balance", "contactor", "fet", "precharge", "isolation"))
_INDEX_TAGS = frozenset(("index", "volt", "temp", "soc", *EXTREMES))
_NOT_A_BATTERY_READING = OTHER_DEVICES | {"other"}


def find_objection(evidence: Evidence, rule: WordRule, tags: Set[str]) -> str | None:
    """Return the reason why a signal may carry something else than the rule's role, if there is such a reason."""
    role = rule.gives
    name_words = words.split(evidence.signal.name)
    if evidence.unit:
        quantities = set().union(*rule.needs)
        if role.endswith("_percent"):
            quantities = {"percent"}
        if evidence.unit.quantity in tags and evidence.unit.quantity not in quantities:
            return "its unit does not suit this reading"

    if role in ("current_a", "voltage_v") and evidence.is_small_integer and not evidence.unit:
        return "it is a small number with no unit, so it may be a status"
    surrounding_tags = evidence.comment.tags | evidence.message_comment.tags | evidence.message_tags
    if tags & STATISTICS and ("lifetime" in surrounding_tags or "cycle" in evidence.message_tags):
        return "it may be a record of a cycle, or of the battery's whole life"
    is_in_message_of_limits = "limit" in evidence.message_tags and "state" not in evidence.message_tags
    if is_in_message_of_limits and "limit" not in role and _THRESHOLD_WORDS.intersection(name_words):
        return "it is in a message of limits, so it may be a threshold"
    if role == CELL_V and "cell" not in evidence.name.tags and evidence.message_tags & STATISTICS:
        return "its message has statistics, so it may be a module's"
    comment_tags = evidence.comment.tags
    if "limit" not in role and comment_tags & {"limit", "request"} and comment_tags & EXTREMES:
        return "its comment speaks of a limit or a request, so it may be a threshold"
    if role == SENSOR_C and len(comment_tags & EXTREMES) == 1:
        return "its comment speaks of an extreme, and its name does not"
    if role in ROLES_OF_ANY_ECU and evidence.message_tags & _COMPONENTS and not evidence.name.tags & SUBJECTS:
        return "its message is about a component, so it may be that component's"
    if role.endswith("_n") and (_has_module_number(evidence) or _has_second_index(evidence)):
        return "it may count within a module, and this counts through the pack"
    if role in ("cell_max_n", "cell_min_n") and "volt" not in tags and not _has_voltage(evidence):
        return "its message has no voltage, so it may be a count"

    is_limit_by_extreme_alone = role.endswith("_limit_v") and not tags & {"limit", "charge", "discharge"}
    if is_limit_by_extreme_alone:
        comment_words = words.split(evidence.signal.comment or "")
        if _MEASURED_VOLTAGE_WORDS.intersection((*name_words, *comment_words)):
            return "it may be a measured voltage, and not a limit"

    if _DRIVE_WORDS.intersection(name_words) and "power" in tags:
        names = (evidence.signal.name, evidence.message.name, *evidence.message.senders)
        if not any(words.topic(name) & {"bms", "pack"} for name in names):
            return "it may be the drive's limit"
    return None


def _has_module_number(evidence: Evidence) -> bool:
    """Return whether the signal or a neighbour, such as MinCellModuleId or StackId, gives the number of a module."""
    for signal in evidence.message.signals:
        tags = words.parse(signal.name).tags
        is_module_of_extreme = tags & PARTS and tags & EXTREMES
        is_number_of_part = tags - {"bms"} in ({"index", "module"}, {"index", "monitor"}, {"index", "pack"})
        if (is_module_of_extreme or is_number_of_part) and parse_unit(signal.unit) in (None, UNKNOWN_UNIT):
            return True
    return False


def _has_second_index(evidence: Evidence) -> bool:
    """Return whether a neighbour is another index of the same extreme, and so says where the cell or sensor lies."""
    extreme = evidence.name.tags & _INDEX_TAGS
    neighbours = [signal for signal in evidence.message.signals if signal is not evidence.signal]
    return "index" in extreme and any(words.parse(signal.name).tags & _INDEX_TAGS == extreme for signal in neighbours)


def _has_voltage(evidence: Evidence) -> bool:
    """Return whether any signal of the message is a voltage, by its name or its unit."""
    for signal in evidence.message.signals:
        unit = parse_unit(signal.unit)
        if "volt" in words.parse(signal.name).tags or (unit and unit.quantity == "volt"):
            return True
    return False


def find_contradiction(evidence: Evidence, tags: Set[str]) -> str | None:
    """Return how the message's name or the comment says that the signal is not what its own name suggests."""
    surrounding_tags = evidence.message_tags | evidence.comment.tags
    if "aux" in surrounding_tags:
        return "its message or its comment speaks of a supply or a low-voltage battery"
    if "other" in evidence.message_tags:
        return "its message may hold settings or diagnostics, and not present values"

    name_tags = evidence.name.tags
    clearly_names_battery = name_tags & {"soc", "soh", "cell"} or ("pack" in name_tags and "temp" not in tags)
    if clearly_names_battery:
        return None

    # A temperature in a message that is described as "Temperatures of the board" is not that of the cells.
    message_comment_tags = words.parse(evidence.message.comment or "").tags
    describes_other_part = "foreign" in message_comment_tags and not message_comment_tags & SUBJECTS
    if "temp" in tags and "temp" in message_comment_tags and describes_other_part and not name_tags & SUBJECTS:
        return "its message's comment speaks of another part than the cells"

    conflicting_tags = surrounding_tags & _NOT_A_BATTERY_READING
    if "charge" in tags:
        # The battery sends its charge limits to a charger.
        conflicting_tags -= {"charger"}
    if conflicting_tags & OTHER_DEVICES:
        return "its message or its comment speaks of another device"
    if conflicting_tags:
        return "its comment suggests a setting or a record, and not a present value"
    if "limit" in evidence.comment.tags and not tags & {"limit", "max", "min", "request"}:
        return "its comment speaks of a limit, and its name does not"
    return None
