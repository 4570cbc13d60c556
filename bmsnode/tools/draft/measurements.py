"""Weighs the evidence that a signal is a number of the battery's. A wrong value is worse than none."""

import re
from collections.abc import Set

from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import SUBJECTS, Evidence, Guess, number
from bmsnode.tools.draft.words import Unit, WordRule

MIN_BITS = 4
CELL_TOP_V = 10  # a voltage that cannot pass this is a cell's
_QUANTITIES = frozenset(("volt", "amp", "temp", "power", "soc", "soh", "dod", "capacity", "energy", "resist", "time"))
_NEED_A_UNIT = frozenset(("power", "capacity", "energy", "time"))
_NOT_ITS_OWN = frozenset(("foreign", "aux", "other", "charger"))
# These come with "charging", "allowed", "no" for number, and "in".
_HARMLESS = ("doing", "enable", "not", "into", "network")
_SIGNED = ("current_a", "power_w")
_POSITIVE_DISCHARGES = re.compile(
    r"(positive|pos\b|\+)[^.,;]{0,25}?\b(discharg|drain|out of)|(negative|neg\b)[^.,;]{0,25}?\b(charg|regen)"
    r"|\bdischarg\w*[^.,;]{0,15}?(positive|\+)|\bcharg\w*[^.,;]{0,15}?negative|放电为正|充电为负",
    re.IGNORECASE,
)
_POSITIVE_CHARGES = re.compile(
    r"(positive|\+)[^\w,;.]+(\w+[^\w,;.]+){0,2}charg|^\W*charg\w*\W+(\w+\W+)?(positive|\+)", re.IGNORECASE
)


def measurement(seen: Evidence, among_limits: bool) -> Guess | None:
    """`among_limits`: another signal of its message is a limit."""
    if seen.signal.length < MIN_BITS or seen.signal.is_multiplexer:
        return None
    tags = _tags(seen, seen.name.tags, among_limits)
    rule = words.fitting("measurements", tags, _HARMLESS)
    sure = bool(rule and not rule.doubtful and _is_told(seen, rule, tags))
    # The comment may complete a name that says too little, but it never overrules one.
    if not sure and seen.comment.tags - {"bms"} and len(seen.comment.unknown) <= (1 if rule else 0):
        more = _tags(seen, seen.name.tags | seen.comment.tags, among_limits)
        if (told := words.fitting("measurements", more, _HARMLESS)) and not told.doubtful:
            rule, tags, sure = told, more, bool(seen.comment.tags & (SUBJECTS | {"soc", "soh", "limit", "remaining"}))
    if rule is None or (seen.signal.length < 6 and not tags & {"index", "count"}):
        return None
    if seen.unit and (rule.gives.endswith("_n") or rule.gives in ("cells", "sensors")):
        return None
    guess = _converted(seen, rule.gives, tags)
    guess.sure &= sure and not _is_contradicted(seen, tags)
    return guess


def _tags(seen: Evidence, named: Set[str], among_limits: bool) -> set[str]:
    """Those of its name, completed by its unit, its range and its message."""
    tags, context, unit = set(named), seen.context, seen.unit
    if "charger" in context and tags & {"limit", "max", "request"} and not tags & {"discharge", "min"}:
        tags = tags - {"charger"} | {"charge"}  # the battery tells its charger
    if unit and not ("temp" in tags and "sensor" in tags and seen.signal.offset):  # such a one is in degrees anyway
        tags.add(unit.quantity)
    elif not tags & _QUANTITIES:
        inherited = context & _QUANTITIES if not tags & {"index", "count"} or tags & {"max", "min"} else set()
        tags |= seen.name.letters if len(seen.name.letters) == 1 else inherited if len(inherited) == 1 else set()
        if not tags & {*_QUANTITIES, "index", "count", "counter"} and "cell" in tags and seen.signal.length >= 10:
            tags.add("volt")
    is_whole = seen.step == 1 and seen.signal.length <= 8 and not seen.signal.offset
    if is_whole and tags & {"max", "min"} and tags & {"sensor", "cell", "module"} and seen.lacks_its_neighbours_unit:
        tags.add("index")  # as in HottestCell
    is_a_pack_extreme = (
        "volt" in tags and tags & {"max", "min"} and not _is_of_a_cell(seen, tags) and "cell" not in tags
    )
    if (tags & {"charge", "discharge"} or is_a_pack_extreme) and (among_limits or "limit" in context):
        tags.add("limit")
    if not tags & SUBJECTS:
        tags |= context & {"limit"} if not tags & {"soc", "soh", "temp"} else set()
        if len(extremes := context & {"max", "min", "avg"}) == 1 and not tags & {"max", "min", "avg"}:
            tags |= extremes
    if "volt" in tags and not tags & {"sum", "link", "index", "charge", "discharge"} and _is_of_a_cell(seen, tags):
        tags.add("cell")
    return tags


def _is_of_a_cell(seen: Evidence, tags: Set[str]) -> bool:
    step_v = seen.in_own_unit(seen.step)
    if 3.5 <= seen.top <= CELL_TOP_V:
        return bool(tags & {"max", "min", "avg", "delta", "pack", "module"} or seen.context & {"cell", "monitor"})
    if tags & {"pack", "module"}:
        return False
    fine = step_v <= 0.001 and seen.top < 70
    of_cells = bool((seen.context | tags) & {"cell", "monitor"}) and (not seen.unit or step_v <= 0.02)
    return of_cells or (fine and bool(tags & {"max", "min", "avg", "delta"}))


def _is_told(seen: Evidence, rule: WordRule, tags: Set[str]) -> bool:
    """Whether the name says enough, and nothing that is not understood. A unit alone is not enough."""
    named = seen.name.tags
    if not (named - {"bms"} or (seen.name.letters and (seen.unit or seen.context & {*SUBJECTS, "monitor"}))):
        return False
    if seen.unknown:
        a_prefix = seen.unknown == [seen.name.first] and bool(named & SUBJECTS) and bool(named & _QUANTITIES)
        # An unknown word may turn an extreme SOC into a threshold, or a charge current into another's.
        is_plain = rule.plain and not (tags & {"soc", "soh"} and tags & {"max", "min"}) and tags & {"limit"} <= named
        return a_prefix or is_plain
    if seen.has_an_odd_unit and not tags & {"soc", "soh", "cycle", "index", "count"}:
        return False
    return bool(seen.unit or not tags & _NEED_A_UNIT or tags & {"soc", "soh"})


def _is_contradicted(seen: Evidence, tags: Set[str]) -> bool:
    around = seen.context | seen.comment.tags
    if around & {"aux"} or seen.context & {"other"}:
        return True
    if seen.name.tags & {"soc", "soh", "cell"} or ("pack" in seen.name.tags and "temp" not in tags):
        return False
    told_to_a_charger = {"charger"} if "charge" in tags else set()
    return bool(around & _NOT_ITS_OWN - told_to_a_charger) or (
        "limit" in seen.comment.tags and not tags & {"limit", "max", "min", "request"}
    )


def _converted(seen: Evidence, role: str, tags: Set[str]) -> Guess:
    """In the signal's unit and sign."""
    unit, notes = _unit(seen, role, tags), []
    if not seen.unit and tags & {"volt", "amp", "resist"} and seen.step == 1 and "index" not in tags:
        notes.append(f"it has no unit, and is taken as {'m' if unit.factor == 1000 else ''}{_symbol(tags)}")
    source = f"({role})" if " - " in role and unit != Unit(unit.quantity) else role
    source += (
        f" * {number(unit.factor)}" if unit.factor > 1 else f" / {number(1 / unit.factor)}" if unit.factor < 1 else ""
    )
    source += f" + {number(unit.offset)}" if unit.offset else ""
    guess = Guess(source, role, ignore_range=not seen.trusts_range)
    if "limit_a" in role and seen.span[1] <= 0:
        guess.source = f"-{source}"
    elif role in _SIGNED:
        comment = seen.signal.comment or ""
        if _POSITIVE_DISCHARGES.search(comment) and not _POSITIVE_CHARGES.search(comment):
            guess.source = f"-{source}"
            notes.append("its comment says that positive discharges")
        notes += _fit_both_signs(seen, guess)
    elif role.startswith("temperature") and role.endswith(("_c", "]")) and " - " not in role and not unit.offset:
        guess.ignore_range |= seen.bits_span[0] < 0 <= seen.span[0]
        guess.source = f"max(0, {source})" if seen.bits_span[0] >= 0 else source
    guess.note = "; ".join(notes)
    return guess


def _unit(seen: Evidence, role: str, tags: Set[str]) -> Unit:
    """Where the file gives none, or one that its range belies, the one that fits."""
    unit, top = seen.unit or Unit(""), seen.span[1]
    if unit.quantity not in tags:
        unit = Unit("")
    if "cell" in tags and "volt" in tags and not tags & {"sum", "index"}:
        if unit.factor == 1000 and top < 100:
            return Unit("volt")
        if seen.step >= 0.1 and top >= 4000 and (not seen.unit or top < 8200):
            return Unit("volt", 1000)
    elif role.endswith("_percent"):
        if top <= 1.05 and not seen.unit:
            return Unit("percent", 0.01)
        if seen.is_bounded and top in (1000, 10000) and seen.step == 1 and not seen.unit:
            return Unit("percent", top / 100)
    return unit


def _symbol(tags: Set[str]) -> str:
    return "V" if "volt" in tags else "A" if "amp" in tags else "kΩ"


def _fit_both_signs(seen: Evidence, guess: Guess) -> list[str]:
    signal = seen.signal
    if seen.bits_span[0] < 0:
        guess.ignore_range |= seen.span[0] >= 0
        return []
    if signal.length < 12 or signal.offset or (seen.is_bounded and (signal.minimum or 0) >= 0):
        guess.source = f"abs({guess.source})"
        return ["unsigned, so its size alone"]
    scale, guess.ignore_range = number(signal.scale), signal.maximum is not None
    steps = f"round({guess.source} / {scale}) % {1 << signal.length} * {scale}"
    guess.source = steps.replace(" / 1)", ")").removesuffix(" * 1")
    return ["unsigned, so it wraps below 0 as if it were signed"]
