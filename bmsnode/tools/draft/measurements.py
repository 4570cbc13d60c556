"""This module decides whether a signal is one of the battery's measurements or limits, and which one.

The tags of a name are often incomplete: `Umin` does not say that it is a cell's voltage. So the tags are first
completed from the signal's unit, range and message. The table "measurements" of the vocabulary then gives the role.
The guess is sure only if the name itself says enough, and nothing around the signal contradicts the name.
"""

import re
from collections.abc import Set

from bmsnode.tools.draft import words
from bmsnode.tools.draft.conversion import convert
from bmsnode.tools.draft.evidence import EXTREMES, STATISTICS, SUBJECTS, Evidence
from bmsnode.tools.draft.guess import CELL_V, Guess, is_main_reading
from bmsnode.tools.draft.objections import find_contradiction, find_objection
from bmsnode.tools.draft.vocabulary import WordRule, matching_rule

_MIN_COUNT_BITS = 4  # For an index or a count.
_MIN_MEASUREMENT_BITS = 6
_MIN_CELL_VOLTAGE_BITS = 10

_QUANTITIES = frozenset(("volt", "amp", "temp", "power", "soc", "soh", "dod", "capacity", "energy", "resist", "time"))
_QUANTITIES_THAT_NEED_A_UNIT = frozenset(("power", "capacity", "energy", "time"))  # W and kW are equally likely.
_OWN_NUMBER = re.compile(r"(?i)(num|number|no|nr)_?\d")
_EXTREME_BY_LETTER = {"h": "max", "l": "min"}
_MEASURED_WORDS = frozenset(("measured", "measure", "measurement", "actual"))
_INVERTER_WORDS = frozenset(("inverter", "inv"))
# These tags come with the words "charging", "allowed", "no" (for number), "in", "CAN" and "feedback".
_ALSO_ALLOWED = ("doing", "enable", "not", "into", "network", "feedback")


def guess_measurement(evidence: Evidence, *, among_limits: bool) -> Guess | None:
    """Return a guess if the signal is a measurement or a limit.

    `among_limits` says that another signal of the same message is a limit, such as the CCL or the DCL.
    """
    signal = evidence.signal
    if signal.length < _MIN_COUNT_BITS or signal.is_multiplexer:
        return None

    tags = _complete_tags(evidence, evidence.name.tags, among_limits=among_limits)
    rule = matching_rule("measurements", tags, also_allowed=_ALSO_ALLOWED)
    doubt = _doubt_about_name(evidence, rule, tags)

    # The comment may complete a name that says too little, but it never overrules a name.
    if doubt and _is_comment_usable(evidence, name_has_rule=rule is not None):
        combined_tags = _complete_tags(evidence, evidence.name.tags | evidence.comment.tags, among_limits=among_limits)
        combined_rule = matching_rule("measurements", combined_tags, also_allowed=_ALSO_ALLOWED)
        if combined_rule and not combined_rule.doubtful:
            rule = combined_rule
            tags = combined_tags
            doubt = None
            if not evidence.comment.tags & {*SUBJECTS, "soc", "soh", "limit", "remaining"}:
                doubt = "its name says too little, and its comment does not name the pack or a cell"

    if rule is None:
        return None
    if signal.length < _MIN_MEASUREMENT_BITS and not tags & {"index", "count"}:
        return None
    is_negated = "not" in tags and "index" not in tags
    if is_negated:
        return None
    is_index_or_count = rule.gives.endswith("_n") or rule.gives in ("cells", "sensors")
    if is_index_or_count and evidence.unit:
        return None
    is_cell_selector = rule.gives == CELL_V and "index" in tags and evidence.is_small_integer
    if is_cell_selector:
        return None

    guess = convert(evidence, rule.gives, tags)
    guess.doubt(doubt)
    guess.doubt(find_contradiction(evidence, tags))
    guess.doubt(find_objection(evidence, rule, tags))
    return guess


def _is_comment_usable(evidence: Evidence, *, name_has_rule: bool) -> bool:
    """Return whether the comment adds tags and is understood. It may have one unknown word if the name has none."""
    if not evidence.comment.tags - {"bms"}:
        return False
    if name_has_rule and not evidence.unknown_words:
        return len(evidence.comment.unknown) <= 1
    return not evidence.comment.unknown


def _complete_tags(evidence: Evidence, stated_tags: Set[str], *, among_limits: bool) -> set[str]:
    """Return the stated tags, together with the tags that the signal's unit, range and message imply."""
    tags = set(stated_tags)

    # A limit in a message to the charger is a charge limit.
    is_upper_limit = tags & {"limit", "max", "request"} and not tags & {"discharge", "min"}
    message_tags = evidence.message_tags
    is_in_charge_message = "charge" in message_tags and "discharge" not in message_tags
    is_for_charger = (
        "charger" in message_tags
        or (is_in_charge_message and message_tags & {"request", "limit"})
        or (evidence.is_from_bms and ("charger" in tags or _is_plain_demand(evidence)))
    )
    if is_for_charger and is_upper_limit:
        tags.discard("charger")
        tags.add("charge")
    if _is_limit_for_inverter(evidence, tags):
        tags.discard("foreign")

    if "cell" in tags:
        tags = evidence.with_chip_as_monitor(tags)

    tags -= _tags_of_group_name(evidence)
    tags -= _tags_of_adjectives(evidence)

    # In TempSensorNum7, "Num" only introduces the sensor's number.
    if evidence.unit and _OWN_NUMBER.search(evidence.signal.name):
        tags.discard("index")

    tags |= _implied_quantity(evidence, tags)
    if _is_index_of_extreme(evidence, tags):
        tags.add("index")

    if among_limits or "limit" in evidence.message_tags:
        is_pack_extreme = "volt" in tags and tags & EXTREMES and not _is_cell_voltage(evidence, tags)
        if tags & {"charge", "discharge"} or (is_pack_extreme and "cell" not in tags):
            tags.add("limit")

    if not tags & SUBJECTS:
        tags |= _tags_from_message(evidence, tags)

    may_be_cell_voltage = "volt" in tags and not tags & {"sum", "link", "index", "charge", "discharge"}
    if may_be_cell_voltage and _is_cell_voltage(evidence, tags):
        tags.add("cell")

    if "temp" in tags or tags >= {"cell", "volt"}:
        tags |= _extreme_from_letter(evidence)
    return tags


def _is_plain_demand(evidence: Evidence) -> bool:
    """Return whether the name is like VoltageDemand. A BMS demands a voltage or a current only of a charger."""
    return "demand" in words.split(evidence.signal.name) and not evidence.name.unknown


def _tags_of_group_name(evidence: Evidence) -> Set[str]:
    """Return "power" or "state" if it only names the signal's group, as in Status_Current with the unit A."""
    has_other_unit = evidence.unit is not None and evidence.unit.quantity != "power"
    if has_other_unit and evidence.name.tags & {"volt", "amp", "temp", "soc", "soh"}:
        return {"state", *(evidence.message_tags & {"power"})}
    return set()


def _tags_of_adjectives(evidence: Evidence) -> Set[str]:
    """Return the tags that come from a mere adjective in the name.

    CurrentVoltage and PresentVoltage are plain voltages. In MeasuredChargingVoltage, "charging" does not make a limit.
    """
    name_words = words.split(evidence.own_name)
    tags = evidence.name.tags
    has_other_unit = evidence.unit is not None and evidence.unit.quantity != "amp"
    has_leading_current = "current" in name_words[:-1] and "amp" not in words.last_tags(evidence.own_name)
    if has_leading_current and has_other_unit and "sensor" not in tags:
        return {"amp"}
    if name_words[:1] == ["present"]:
        return {"active"}
    is_measured = bool(_MEASURED_WORDS.intersection(name_words))
    if is_measured and tags - {"bms", "pack", "doing"} in ({"charge", "volt"}, {"charge", "amp"}):
        return {"charge"}
    return set()


def _is_limit_for_inverter(evidence: Evidence, tags: Set[str]) -> bool:
    """Return whether a BMS names the inverter that its limit is meant for, as in InverterChargeLimit."""
    is_limit = tags & {"charge", "discharge"} and tags & {"limit", "max"}
    names_inverter = _INVERTER_WORDS.intersection(words.split(evidence.signal.name))
    return bool(is_limit and evidence.is_from_bms and names_inverter)


def _extreme_from_letter(evidence: Evidence) -> set[str]:
    """Return "max" or "min" for one of two signals such as TempH and TempL. TempA to TempL are a series instead."""
    name = words.split(evidence.signal.name)
    letters = _EXTREME_BY_LETTER.keys() & name
    if len(letters) != 1:
        return set()
    letter = letters.pop()
    place = name.index(letter)
    alternatives = set()
    for neighbour in evidence.message.signals:
        other = words.split(neighbour.name)
        if len(other) == len(name) and other[:place] == name[:place] and other[place + 1 :] == name[place + 1 :]:
            alternatives.add(other[place])
    if {word for word in alternatives if len(word) == 1} != _EXTREME_BY_LETTER.keys():
        return set()
    return {_EXTREME_BY_LETTER[letter]}


def _implied_quantity(evidence: Evidence, tags: Set[str]) -> Set[str]:
    """Return the quantity that the unit implies, or else a single letter of the name, or else the message's name."""
    # A temperature sensor's signal with an offset is in degrees, whatever its unit says.
    is_in_degrees = tags >= {"temp", "sensor"} and evidence.signal.offset
    if evidence.unit and not is_in_degrees:
        return {evidence.unit.quantity}
    if tags & _QUANTITIES:
        return set()
    if len(evidence.name.letter_quantities) == 1:
        return evidence.name.letter_quantities

    message_quantities = evidence.message_tags & _QUANTITIES
    is_plain_index_or_count = tags & {"index", "count"} and not tags & EXTREMES
    is_number_of_cells = tags >= {"cell", "sum"} and evidence.is_small_integer
    is_selector = evidence.names_part_of_pack and not words.has_digit(evidence.signal.name)
    if len(message_quantities) == 1 and not (is_plain_index_or_count or is_number_of_cells or is_selector):
        return message_quantities

    # A wide signal with a name such as Cell7 is a voltage.
    is_bare_cell = "cell" in tags and not tags & {"index", "count", "counter"}
    if is_bare_cell and evidence.signal.length >= _MIN_CELL_VOLTAGE_BITS:
        return {"volt"}
    return set()


def _is_index_of_extreme(evidence: Evidence, tags: Set[str]) -> bool:
    """Return whether a signal such as HottestCell gives the number of a cell or a sensor, rather than its value."""
    names_an_extreme = bool(tags & EXTREMES and tags & {"sensor", "cell", "module"})
    return evidence.is_small_integer and names_an_extreme and evidence.is_unitless_among_measurements


def _tags_from_message(evidence: Evidence, tags: Set[str]) -> set[str]:
    """Return the tags that a signal with no subject takes from a message such as Limits or MaxValues."""
    inherited = set()
    if "limit" in evidence.message_tags and not tags & {"soc", "soh", "temp", "capacity"}:
        inherited.add("limit")
    message_statistics = evidence.message_tags & STATISTICS
    if len(message_statistics) == 1 and not tags & STATISTICS:
        inherited.update(message_statistics)
    return inherited


def _is_cell_voltage(evidence: Evidence, tags: Set[str]) -> bool:
    """Return whether a voltage belongs to a single cell, from its range, its resolution and its message."""
    is_statistic = bool(tags & {*STATISTICS, "delta"})
    names_larger_part = bool(tags & {"pack", "module"})
    if evidence.has_cell_voltage_range:
        return is_statistic or names_larger_part or bool(evidence.message_tags & {"cell", "monitor"})
    if names_larger_part:
        return False

    resolution_v = evidence.to_bmsnode_unit(evidence.resolution)
    # A monitor may also report the voltage of its whole module, so its signal must be finer than a cell's.
    for tag, coarsest_v in (("cell", 0.02), ("monitor", 0.002)):
        if tag in evidence.message_tags | tags and (not evidence.unit or resolution_v <= coarsest_v):
            return True
    # Sixteen bits of millivolts reach 65.5 V.
    is_in_millivolts = resolution_v <= 0.001 and evidence.maximum < 70
    return is_statistic and is_in_millivolts


def _doubt_about_name(evidence: Evidence, rule: WordRule | None, tags: Set[str]) -> str | None:
    """Return why the name does not support a sure guess, or None if it does. A unit alone is not enough."""
    if rule is None:
        return "its name matches no rule"
    if rule.doubtful:
        return rule.doubtful
    has_meaningful_word = evidence.name.tags - {"bms"}
    letter_is_confirmed = evidence.unit or evidence.message_tags & {*SUBJECTS, "monitor"}
    has_meaningful_letter = evidence.name.letter_quantities and letter_is_confirmed
    if not (has_meaningful_word or has_meaningful_letter):
        return "its name does not say what it measures"
    if evidence.unknown_words:
        if _tolerates_unknown_words(evidence, rule, tags):
            return None
        return evidence.unknown_word_doubt
    if evidence.has_unknown_unit and not tags & {"soc", "soh", "cycle", "index", "count"}:
        return "its unit is not understood"
    if tags >= {"soc", "capacity"} and not evidence.unit:
        return "it has no unit, so it may be a percentage or a capacity"
    needs_unit = tags & _QUANTITIES_THAT_NEED_A_UNIT and not tags & {"soc", "soh"}
    if needs_unit and not evidence.unit:
        return "it has no unit, and several units are common for this reading"
    return None


def _tolerates_unknown_words(evidence: Evidence, rule: WordRule, tags: Set[str]) -> bool:
    """Return whether the known words of a name are so clear that its unknown words cannot change the meaning."""
    if not is_main_reading(rule.gives):
        return False
    name_tags = evidence.name.tags
    if evidence.only_first_word_is_unknown and name_tags & SUBJECTS and name_tags & _QUANTITIES:
        return True
    # An unknown word may turn an extreme SOC into a threshold, or a charge current into that of another device.
    may_be_threshold = tags & {"soc", "soh"} and tags & EXTREMES
    limit_is_only_implied = "limit" in tags and "limit" not in name_tags
    has_enough_support = evidence.unit is not None or len(evidence.unknown_words) == 1
    # The unit, the range and the message may supply one of the tags that the rule needs, but not more.
    implied_needs = [alternatives for alternatives in rule.needs if not alternatives & name_tags]
    if len(implied_needs) > 1:
        return False
    is_reading_of_pack = rule.gives in ("voltage_v", "current_a") and "pack" in name_tags and evidence.has_known_scale
    is_plain = rule.plain or is_reading_of_pack
    return is_plain and has_enough_support and not may_be_threshold and not limit_is_only_implied
