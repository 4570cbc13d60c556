"""Drafts flags, states and counters, by their names and value tables. An alarm with no source reads as healthy."""

import keyword
import re
from collections.abc import Set
from itertools import islice

from bmsnode.expression import BUILT_IN_NAMES
from bmsnode.protocols.dbc import queries
from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import Evidence, Guess, number

_ALARM = frozenset(("fault", "warn"))
_ALARM_BY_ITSELF = frozenset(("over", "under", "weld"))
_GOOD, _BAD = frozenset(("ok", "valid")), frozenset((*_ALARM, *_ALARM_BY_ITSELF))
_ON, _OFF = frozenset(("enable", "closed")), frozenset(("disable", "open"))
_HARMLESS = ("state", "active", "doing", "true")
_OF_HEALTH = frozenset((*_GOOD, *_BAD, *_ON, "not", "state", "active", "pack"))
_OF_A_CONTACTOR = frozenset(("pack", "pole", "index", "state", "feedback", "closed", "open", "traction"))
_OF_THE_WHOLE = frozenset(("bms", "pack", "traction", "state", "health", "soc"))
_TOLD = re.compile(r"(?<![\w.])(?:0x0?)?([0-3])h?\s*(?:[=:-]>?|means|if)\s*([^\W\d][^\d,;.()/]*)")
_NO_FLAG = frozenset(("code", "count", "counter", "index", "other"))


def counter(seen: Evidence) -> Guess | None:
    signal, named = seen.signal, seen.name.tags
    if signal.length < 2 or seen.unit or signal.is_multiplexer or signal.is_float:
        return None
    if named - (seen.context - _ALARM) - {"alive", "counter", "count", "index", "bms", "pack", "traction", "network"}:
        return None
    counts_things = (
        seen.unknown or signal.length > 8 or ("count" in named and seen.context & {"cell", "cycle", "fault"})
    )
    if "alive" in named or ("counter" in named and not counts_things):
        return Guess("{counter: true}", "counter", ignore_range=not seen.trusts_range)
    return None


def is_checksum(seen: Evidence) -> bool:
    return "checksum" in seen.name.tags and not seen.name.tags & _ALARM and 4 <= seen.signal.length <= 8


def flag_or_state(seen: Evidence) -> Guess | None:
    signal, tags = seen.signal, seen.name.tags
    if signal.is_multiplexer or seen.unit or signal.length > 16 or seen.context & {"aux", "foreign", "other"}:
        return None
    if len(signal.choices or ()) > (1 if "code" in tags else 2) and (state := _state(seen)):
        return state
    as_a_byte = (
        signal.length <= 8
        and not tags & _NO_FLAG
        and tags & {*_BAD, *_ON, *_OFF, "active"}
        and len(signal.choices or ()) < 5
    )
    if signal.length > 2 and not as_a_byte and len(signal.choices or ()) != 2:
        return None
    is_an_activity = "active" in tags and not tags & _BAD  # even in a message of faults
    guess = (is_an_activity and _flag(seen)) or _alarm(seen) or _flag(seen)
    if guess:
        guess.sure &= seen.unknown in ([], [seen.name.first]) and (
            not seen.unknown or len(tags - {*_ALARM, "state"}) > 1
        )
    return guess


def healthy(seen: Evidence) -> Guess | None:
    """For a signal that nothing else has claimed, if its default would not read so."""
    signal, tags = seen.signal, seen.name.tags
    if signal.is_multiplexer or seen.unit or tags & {"request", "enable", "disable", "idle"}:
        return None
    labels = _labels(seen)
    plain = {value: label for value, label in labels.items() if label <= tags | _OF_HEALTH and _is_known(seen, value)}
    good = [value for value, label in plain.items() if _goodness(label, "interlock" in tags) is True]
    if not good and not labels and signal.length <= 2:
        is_good = bool(tags & _GOOD or tags >= {"interlock", "closed"}) and "not" not in tags
        good = [1] if is_good and not tags & _ALARM else [0] if tags & {*_BAD, "invalid"} else []
    elif not good and tags & {*_BAD, *_GOOD, "invalid"}:
        good = [value for value, label in labels.items() if _truth(label) is bool(tags & _GOOD)]
    if not good or queries.raw_default(signal) * signal.scale + signal.offset in good:
        return None
    return Guess(_spelt(seen, good[0]), "healthy", note="healthy")


def _alarm(seen: Evidence) -> Guess | None:
    tags = seen.name.tags
    levels = tags & _ALARM or seen.context & _ALARM or {t for label in _labels(seen).values() for t in label & _ALARM}
    if not (levels or tags & _ALARM_BY_ITSELF or ("ok" in tags and "isolation" in tags)):
        return None
    tags -= seen.context & {"charger"}
    is_a_level = re.search(r"\d[vV]", seen.signal.name)  # as in over_60V, which is no fault
    told = (
        tags | seen.name.letters
        if not is_a_level and not tags & {"volt", "amp", "temp"} and len(seen.name.letters) == 1
        else tags
    )
    if not (rule := words.fitting("alarms", told, (*_HARMLESS, *_ALARM, "ok", "not"))):
        return None
    if rule.gives == "LEVELed" and seen.signal.length > 2 and not seen.signal.choices:  # a word of flags, or a code
        return None
    level = "warning" if levels == {"warn"} or "warn" in tags else "fault"
    condition = rule.gives.replace("LEVEL", level).replace("warninged", "warned")
    return _either(seen, condition, good=False, inverted=bool(tags & {"ok", "not"}))


def _flag(seen: Evidence) -> Guess | None:
    tags = set(seen.name.tags)
    if "charger" in seen.context and tags - {"charger"} in ({"enable"}, {"disable"}):
        tags = tags - {"charger"} | {"charge"}
    if tags - {"doing"} in ({"charge"}, {"discharge"}):
        tags |= seen.context & {"enable", "disable"}
    if "contactor" in seen.context and tags <= _OF_A_CONTACTOR:
        tags.add("contactor")
    if not (rule := words.fitting("flags", tags, (*_HARMLESS, "not", "feedback"))):
        return None
    return _either(seen, rule.gives, good=True, inverted=bool(tags & _OFF) != ("not" in tags))


def _either(seen: Evidence, condition: str, good: bool, inverted: bool) -> Guess:
    """`good`: the condition is a good thing. `inverted`: the name says its opposite, which a bare "yes" then means."""
    values: dict[bool, float] = {}
    labels = _labels(seen)
    for value, label in sorted(labels.items(), key=lambda item: ("invalid" in item[1], "warn" in item[1], item[0])):
        goodness, truth = _goodness(label, switches=good), _truth(label)
        if goodness is not None or truth is not None:
            values.setdefault(truth != inverted if goodness is None else goodness == good, value)
    if len(values) == 1 and len(labels) <= 2 and (known := next(iter(values.items())))[1] in (0, 1):
        values[not known[0]] = 1 - known[1]
    understood = len(values) == 2 or (not values and set(labels) <= {0, 1})
    on, off = (values[True], values[False]) if len(values) == 2 else (0, 1) if inverted else (1, 0)
    is_graded = not good and "warn" in labels.get(on, ()) and max(labels) > on and condition.startswith("fault")
    if is_graded and (worse := [value for value, label in labels.items() if value > on and "invalid" not in label]):
        on, understood = max(worse), False  # a trip is more than the warning, but the names do not say which level
    if (on, off) == (1, 0):
        source = condition
    elif (on, off) == (0, 1):
        source = f"not ({condition})" if " " in condition else f"not {condition}"
    else:
        source = f"{_spelt(seen, on)} if {condition} else {_spelt(seen, off)}"
    return Guess(source, condition, understood, ignore_range=not seen.trusts_range and max(on, off) > 1)


def _state(seen: Evidence) -> Guess | None:
    tags, labels = seen.name.tags - {"bms", "pack", "traction"}, _labels(seen)
    plain = {value: label for value, label in labels.items() if _is_known(seen, value)}
    branches: dict[str, float] = {}
    if tags & _ALARM and tags <= {*_ALARM, "code", "state", "active"}:
        level = "fault" if "fault" in tags else "warning"
        for value, label in plain.items():
            if (rule := words.fitting("alarms", label, _ALARM)) and rule.gives != "LEVELed":
                branches.setdefault(rule.gives.replace("LEVEL", level), value)
        good = [value for value, label in labels.items() if _goodness(label) or _truth(label) is False]
        branches = branches | {"true": good[0]} if branches and good else {}
    elif (
        of_a_contactor := "contactor" in tags and tags <= {"contactor", "state", "feedback", "pole", "index"}
    ) or tags == {"state"}:
        for rule in words.rules("states"):
            fits = (v for v, label in plain.items() if words.fitting("states", label, ("state", "doing")) is rule)
            for value in islice(fits, 0 if of_a_contactor and rule.gives == "faulted" else 1):
                branches[rule.gives] = value
        if not branches.keys() & {"connected", "true"} or not (of_a_contactor or _is_the_batterys(seen)):
            return None
        if "true" in branches and "not connected" in branches:  # idle is then with the contactor closed
            branches["true"] = branches.pop("true")
    if len(branches) < 2:
        return None
    *first, (_, otherwise) = branches.items()
    source = "".join(f"{_spelt(seen, value)} if {condition} else " for condition, value in first)
    sure = seen.unknown in ([], [seen.name.first])
    return Guess(source + _spelt(seen, otherwise), "state", sure, ignore_range=not seen.trusts_range)


def _is_the_batterys(seen: Evidence) -> bool:
    """A bare "state" may be of whatever its message is about."""
    return bool(seen.name.tags & {"bms", "pack"}) or seen.context <= _OF_THE_WHOLE


def _labels(seen: Evidence) -> dict[float, frozenset[str]]:
    """The tags of each name in its value table; or in its comment, as in "0 = fault, 1 = OK"."""
    names = {value: name for name, value in queries.named_values(seen.signal).items()}
    if not names and seen.signal.length <= 2 and len(told := _TOLD.findall(seen.signal.comment or "")) > 1:
        names = {int(digit): name for digit, name in told}
    return {value: words.read(name).tags for value, name in names.items()}


def _is_known(seen: Evidence, value: float) -> bool:
    return not words.read(_name(seen, value)).unknown


def _name(seen: Evidence, value: float) -> str:
    return next((name for name, named in queries.named_values(seen.signal).items() if named == value), "")


def _spelt(seen: Evidence, value: float) -> str:
    """By its name, where an expression can use that, and YAML leaves it alone."""
    name = _name(seen, value)
    usable = name.isidentifier() and name.isascii() and not keyword.iskeyword(name) and name not in BUILT_IN_NAMES
    return (
        name
        if usable and name.lower() not in ("true", "false", "yes", "no", "on", "off", "null", "n", "y")
        else number(value)
    )


def _goodness(label: Set[str], switches: bool = False) -> bool | None:
    """With `switches`, closed and enabled count as good too."""
    if label & {*_BAD, "invalid"} or (switches and label & _OFF):
        return "not" in label and "invalid" not in label
    return "not" not in label if label & _GOOD or (switches and label & _ON) else None


def _truth(label: Set[str]) -> bool | None:
    return False if label & {"false", "not"} else True if label & {"true", "active"} else None
