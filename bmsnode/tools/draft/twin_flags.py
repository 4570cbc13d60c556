"""This module doubts a flag that would only repeat another flag.

A DBC has two flags because they differ, as OverTemp and OverTempLatched do. If both get the same source, then at most
one of them is right. The flag with the plainer name keeps its guess. If the flags are two levels of one alarm, as
OverTemp and OverTempSevere are, the higher level keeps its guess.
"""

from collections import defaultdict
from collections.abc import Sequence

from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import EXTREMES, Evidence
from bmsnode.tools.draft.guess import Guesses
from bmsnode.tools.draft.value_tables import ALARM_LEVELS

_ALARM_ROLES = ("fault", "warn")
_PERMISSION_ROLES = ("charge_enabled", "discharge_enabled")
# Many makers call the lower of two levels an alarm.
_ALARM_WORDS = frozenset(("alarm", "alarms", "alm"))
_WORDS_OF_HIGHER_LEVEL = frozenset(("sev", "severe", "critical", "fatal", "trip", "tripped", "protection", "protect"))
_WORDS_OF_PRESENT = frozenset(("now", "active", "present"))


def doubt_twin_flags(signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Doubt each alarm or permission whose condition another flag states more plainly."""
    flags_by_cause: dict[str, list[Evidence]] = defaultdict(list)
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if not guess or not guess.role.startswith((*_ALARM_ROLES, *_PERMISSION_ROLES)):
            continue
        # A doubtful XyzOverTemp may be the real flag. A doubtful XyzFault may have any cause.
        if guess.sure or "." in guess.role:
            for cause in guess.role.split(" or "):
                flags_by_cause[cause].append(evidence)

    objections = {}
    for flags in flags_by_cause.values():
        sure_flags = [evidence for evidence in flags if guesses[evidence.key].sure]
        for evidence in sure_flags:
            twin = next((other for other in flags if _is_plainer(other, evidence, guesses)), None)
            if twin:
                objections[evidence.key] = f"it would only repeat {twin.signal.name}"
    for key, objection in objections.items():
        guesses[key].doubt(objection)


def _is_plainer(flag: Evidence, other: Evidence, guesses: Guesses) -> bool:
    """Return whether a flag states its condition more plainly than another flag with the same cause."""
    if _is_called_alarm(flag) != _is_called_alarm(other):
        return _is_called_alarm(other)
    role = guesses[flag.key].role
    other_role = guesses[other.key].role
    # A fault opens the contactor, so it is the higher of two levels.
    if role.startswith("fault.") and _names_higher_level(flag) != _names_higher_level(other):
        return _names_higher_level(flag)
    if not guesses[flag.key].sure:
        return False
    # LowVoltage beside UnderVoltage is usually the warning.
    if role.startswith("fault.") and _is_beyond_limit(flag) and _is_only_high_or_low(other):
        return role in other_role
    # A flag for one cause is plainer than a flag for "this cause or that one".
    if role != other_role:
        return role in other_role
    if role in _PERMISSION_ROLES and ("enable" in flag.name.tags) != ("enable" in other.name.tags):
        return "enable" in flag.name.tags
    return _own_words(flag) < _own_words(other)


def _own_words(flag: Evidence) -> set[str]:
    """Return the words of a flag's name, apart from those that only say that it is the present state."""
    return set(words.split(flag.own_name)) - _WORDS_OF_PRESENT


def _names_higher_level(flag: Evidence) -> bool:
    """Return whether a flag has a name such as OverTempSevere or OverTempTrip."""
    return bool(_own_words(flag) & _WORDS_OF_HIGHER_LEVEL)


def _is_beyond_limit(flag: Evidence) -> bool:
    return bool(flag.name.tags & {"over", "under"})


def _is_only_high_or_low(flag: Evidence) -> bool:
    """Return whether a flag has a name such as LowVoltage, which speaks neither of a fault nor of a broken limit."""
    return bool(flag.name.tags & EXTREMES) and not flag.name.tags & {"over", "under", "fault"}


def _is_called_alarm(flag: Evidence) -> bool:
    """Return whether "alarm" is the word that gives a flag's level, in its own name or else in its message's."""
    for name in (flag.signal.name, flag.message.name):
        levels = {word for word in words.split(name) if words.topic(word) & ALARM_LEVELS}
        if levels:
            return levels <= _ALARM_WORDS
    return False
