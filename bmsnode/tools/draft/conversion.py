"""This module turns a measurement's role into a source, which has the unit and the sign of the signal."""

import re
from collections.abc import Set

from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import Guess, format_number
from bmsnode.tools.draft.signs import sign_current, sign_limit
from bmsnode.tools.draft.vocabulary import UNKNOWN_UNIT, Unit

_SIGNED_ROLES = ("current_a", "power_w")
_FADING_ROLES = ("capacity_ah", "full_wh")  # These readings fall with the SOH, but a rated value does not.
_MAX_STEP_WITHOUT_UNIT = 10

_SCALE_IN_NAME = re.compile(r"(?i:(?<![a-z])(x10+|raw|10+m[va]|0p0*1[a-z]?)$)|Raw$|_[dc][CVA]\d*$")
_SCALE_IN_COMMENT = re.compile(
    r"\b0[.,]0*[15]|(?<![a-z])m[va]\b|milli[va]|kelvin|offset|scale|factor|"
    r"[x*/] ?10+\b",
    re.IGNORECASE,
)
# These words speak of a fraction of the unit, so they are a doubt even if the signal has a unit.
_FRACTION_IN_COMMENT = re.compile(r"(?<![\d/])1/10+(?:th)?\b|tenths?\b|hundredths?\b|(?<![\d.])0[.,]0*1 ?[°º]?[CVA%]")
_BYTE_IN_COMMENT = re.compile(r"\b(high|low)[ -]byte|[高低]字节", re.IGNORECASE)


def convert(evidence: Evidence, role: str, tags: Set[str]) -> Guess:
    """Return a guess that sends a role in the signal's unit and with the signal's sign."""
    unit = _choose_unit(evidence, role, tags)
    guess = Guess(_in_unit(role, unit), role, ignore_range=not evidence.trusts_range)
    is_as_designed = "nominal" in tags and "full" not in tags
    if role in _FADING_ROLES and is_as_designed:
        guess.source = _in_unit(f"{role} * 100 / soh_percent", unit)

    is_unscaled = not evidence.unit and evidence.resolution == 1
    if is_unscaled and tags & {"volt", "amp", "resist"} and "index" not in tags:
        _note_assumed_unit(evidence, guess, _symbol(unit, tags))
    if is_unscaled and _may_have_hidden_scale(evidence, unit, tags):
        guess.doubt("it has no unit and no scale, but its name, its comment or its width suggests a scale")
    if not evidence.unit and evidence.resolution >= _MAX_STEP_WITHOUT_UNIT and role in ("voltage_v", "current_a"):
        guess.doubt("it has no unit, and its steps are too large for volts or amperes")
    is_in_whole_units = evidence.resolution == 1 and unit.factor == 1
    if is_in_whole_units and _FRACTION_IN_COMMENT.search(evidence.signal.comment or ""):
        guess.doubt("its comment speaks of a scale that the DBC lacks")

    if evidence.signal.length <= 8 and _BYTE_IN_COMMENT.search(evidence.signal.comment or ""):
        guess.doubt("its comment says that it is one byte of a longer value")

    may_be_fraction = evidence.signal.maximum == 1 and evidence.resolution == 0.01
    if role.endswith("_percent") and may_be_fraction and "%" not in (evidence.signal.unit or ""):
        guess.doubt("its range is that of a fraction, and its scale may be that of a percentage")

    if role.endswith("_percent") and unit.factor == 1 and _has_width_of_tenths(evidence):
        guess.doubt("it has no scale, but its width suggests tenths or hundredths")

    is_temperature = role.startswith("temperature") and role.endswith(("_c", "]")) and not _is_difference(role)
    if "limit_a" in role:
        sign_limit(evidence, guess)
    elif role in _SIGNED_ROLES:
        sign_current(evidence, guess)
    elif is_temperature and not unit.offset:
        _handle_negative_temperature(evidence, guess)
    return guess


def _note_assumed_unit(evidence: Evidence, guess: Guess, symbol: str) -> None:
    if evidence.has_unknown_unit:
        guess.add_note(f"it is taken as {symbol}")
    else:
        guess.add_note(f"it has no unit, and is taken as {symbol}")


def _has_width_of_tenths(evidence: Evidence) -> bool:
    """Return whether a percentage has more bits than whole percents need, and not just to fill two bytes."""
    return evidence.resolution == 1 and 8 < evidence.signal.length < 16 and not evidence.is_bounded


def _may_have_hidden_scale(evidence: Evidence, unit: Unit, tags: Set[str]) -> bool:
    """Return whether a measurement with no unit and no scale is probably not in whole volts, amperes or degrees."""
    if unit is UNKNOWN_UNIT and _SCALE_IN_NAME.search(evidence.signal.name):
        return True
    if unit is not UNKNOWN_UNIT or not tags & {"volt", "amp", "temp"} or tags & {"index", "count"}:
        return False
    is_needlessly_wide = evidence.signal.length > 16 and not evidence.is_bounded
    return is_needlessly_wide or bool(_SCALE_IN_COMMENT.search(evidence.signal.comment or ""))


def _choose_unit(evidence: Evidence, role: str, tags: Set[str]) -> Unit:
    """Return the declared unit, or the unit that suits the range if the declared unit is missing or implausible."""
    unit = UNKNOWN_UNIT
    if evidence.unit and evidence.unit.quantity in tags:
        unit = evidence.unit
    highest = evidence.valid_range.high

    is_cell_voltage = tags >= {"cell", "volt"} and not tags & {"sum", "index"}
    if is_cell_voltage:
        # No cell stays below 100 mV. Either the scale already converts the signal to volts, or the range is wrong.
        is_scaled_to_volts = 0 < evidence.resolution < 0.1 or evidence.bit_range.high < 100
        if unit.factor == 1000 and highest < 100 and is_scaled_to_volts:
            return Unit("volt")
        # A coarse signal that reaches thousands is in millivolts. Up to 13 bits, this even overrules a declared unit.
        looks_like_millivolts = evidence.resolution >= 0.1 and highest >= 4000
        if looks_like_millivolts and (not evidence.unit or highest < 8200):
            return Unit("volt", 1000)
    elif role.endswith("_percent") and not evidence.unit:
        is_fraction = highest <= 1.05
        if is_fraction:
            return Unit("percent", 0.01)
        is_in_tenths_or_hundredths = evidence.is_bounded and highest in (1000, 10000) and evidence.resolution == 1
        if is_in_tenths_or_hundredths:
            return Unit("percent", highest / 100)
    return unit


def _in_unit(role: str, unit: Unit) -> str:
    """Return the expression that converts a role from bmsnode's unit to another unit."""
    source = role
    if _is_difference(role) and unit.factor != 1:
        source = f"({role})"
    if unit.factor > 1:
        source += f" * {format_number(unit.factor)}"
    elif unit.factor < 1:
        source += f" / {format_number(1 / unit.factor)}"
    # The offset cancels in a difference: a spread of 5 °C is a spread of 5 K.
    if unit.offset and not _is_difference(role):
        source += f" + {format_number(unit.offset)}"
    return source


def _is_difference(role: str) -> bool:
    return " - " in role


def _symbol(unit: Unit, tags: Set[str]) -> str:
    """Return the symbol of the unit that is assumed for a voltage, a current or a resistance."""
    if "volt" in tags:
        symbol = "V"
    elif "amp" in tags:
        symbol = "A"
    else:
        symbol = "kΩ"
    if unit.factor == 1000:
        return f"m{symbol}"
    return symbol


def _handle_negative_temperature(evidence: Evidence, guess: Guess) -> None:
    """Let a temperature go below 0 °C if the signal's bits allow that, and otherwise stop it at 0 °C."""
    if evidence.bit_range.low >= 0:
        guess.source = f"max(0, {guess.source})"
    elif evidence.valid_range.low >= 0:
        guess.ignore_range = True
