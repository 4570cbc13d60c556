"""This module inverts the expressions that are linear in one reading, and so turns a raw value back into a number."""

import ast
import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from cantools.database import Signal

from bmsnode.protocols.dbc import queries
from bmsnode.protocols.decoder import terms

# A value table that gives a raw value such a name says that the signal holds no measurement.
_NO_VALUE_NAME = re.compile(
    r"not.?avail|unavail|\bs?n/?a\b|unknown|invalid|not.?valid|undefined|unused|reserved|error|no.?(data|value|signal)",
    re.IGNORECASE,
)
_MANTISSA_BITS = {16: 11, 32: 24, 64: 40}  # The arithmetic of an expression spoils the last bits of a 64-bit float.
_SMALLEST_FLOAT_STEP = 2.0**-24  # This is the step of a 16-bit float near 0.
# A value is rounded this many decimal places below its resolution, which removes the errors of floating point.
_GUARD_DIGITS = 5
_TOLERANCE = 1e-9
_MAX_MAGNITUDE = 1e30


@dataclass(frozen=True)
class _LinearTerm:
    """A term's value is `gain * reading + offset`, apart from rounding, clamps and constant branches.

    The other fields are in the reading's unit, so that a later factor or offset leaves them as they are.
    """

    reading: str
    gain: float = 1.0
    offset: float = 0.0
    step: float = 0.0  # the coarsest step to which the term rounds
    error: float = 0.0  # the most by which all its roundings together can move the value
    # After rounding, the value is `grid_origin` plus a multiple of `grid_step`.
    grid_step: float = 0.0
    grid_origin: float = 0.0
    lowest: float = -math.inf
    highest: float = math.inf
    substitutes: frozenset[float] = frozenset()  # what the constant branches send instead of the reading

    def reading_at(self, value: float) -> float:
        """Return the reading for which the term has this value."""
        return (value - self.offset) / self.gain

    def scaled(self, factor: float) -> "_LinearTerm":
        return replace(self, gain=self.gain * factor, offset=self.offset * factor)

    def shifted(self, summand: float) -> "_LinearTerm":
        return replace(self, offset=self.offset + summand)

    def rounded(self, term_step: float, error_in_steps: float) -> "_LinearTerm":
        """Return the line after its value has been rounded to a multiple of `term_step`."""
        step = abs(term_step / self.gain)
        origin = self.reading_at(0)
        error = self.error
        if not self.lies_on_grid(step, origin):
            error += step * error_in_steps
        return replace(self, step=max(self.step, step), error=error, grid_step=step, grid_origin=origin)

    def lies_on_grid(self, step: float, origin: float) -> bool:
        """Return whether the value has already been rounded, such that rounding to this grid changes nothing."""
        if not self.grid_step:
            return False
        return _is_whole(self.grid_step / step) and _is_whole((self.grid_origin - origin) / step)

    def clamped(self, bound: float, *, is_upper_bound: bool) -> "_LinearTerm":
        """Return the line after `min` or `max` with a constant."""
        reading_bound = self.reading_at(bound)
        if is_upper_bound == (self.gain > 0):
            return replace(self, highest=min(self.highest, reading_bound))
        return replace(self, lowest=max(self.lowest, reading_bound))


class Number(NamedTuple):
    """This is what one raw value says about a reading."""

    value: float
    resolution: float
    # The signal can go no further in this direction, so the real value may lie beyond.
    is_at_lowest: bool
    is_at_highest: bool
    # A constant branch of the expression sends this value too.
    may_be_substitute: bool


class NumberDecoder:
    """This class turns the raw values of one signal into one reading."""

    def __init__(self, signal: Signal, line: _LinearTerm) -> None:
        self.reading = line.reading
        # A direct signal holds the reading itself, at most in another unit or with the other sign.
        self.is_direct = _is_whole(math.log10(abs(line.gain)))
        self._signal = signal
        self._line = line
        self._is_count = terms.is_count(line.reading)
        self._raws_without_value = _raws_without_value(signal)

        ends = [line.reading_at(end) for end in queries.physical_range(signal, queries.raw_range(signal))]
        self.lowest = max(line.lowest, min(ends))
        self.highest = min(line.highest, max(ends))
        # The step of a float depends on its value, so `decode` works it out again.
        self.resolution = self._resolution_at(raw=0)

    def decode(self, raw: float) -> Number | None:
        """Return the reading that a raw value stands for, or None for a value such as "not available"."""
        signal = self._signal
        line = self._line
        if raw in self._raws_without_value:
            return None
        value = line.reading_at(raw * signal.scale + signal.offset)
        if not math.isfinite(value):
            return None

        resolution = self.resolution
        if signal.is_float:
            resolution = self._resolution_at(raw)
        if self._is_count:
            value = round(value)
        else:
            # Adding 0.0 turns -0.0 into 0.0.
            value = round(value, _GUARD_DIGITS - math.floor(math.log10(resolution))) + 0.0

        half_step = resolution / 2
        return Number(
            value,
            resolution,
            is_at_lowest=value <= self.lowest + half_step,
            is_at_highest=value >= self.highest - half_step,
            may_be_substitute=any(abs(value - substitute) <= half_step for substitute in line.substitutes),
        )

    def _resolution_at(self, raw: float) -> float:
        """Return one step in the reading's unit. It is larger if several roundings can add up to more than a step."""
        line = _line_on_the_wire(self._signal, self._line, raw)
        return float(f"{max(line.step, line.error):.12g}")


def number_decoder(signal: Signal, term: ast.expr) -> NumberDecoder | None:
    """Return the decoder of a signal with this term, or None if the signal gives no reading with certainty."""
    try:
        line = _line_of(term)
        if line is None or line.lowest >= line.highest:
            return None
        if not 1 / _MAX_MAGNITUDE < abs(line.gain) < _MAX_MAGNITUDE or not abs(line.offset) < _MAX_MAGNITUDE:
            return None
        decoder = NumberDecoder(signal, line)
    except (ArithmeticError, ValueError):
        return None  # A constant such as 0 or 1e308 leaves nothing of the reading.
    # A whole number, such as that of a cell, is of use only if it comes back exactly.
    if terms.is_count(line.reading) and _line_on_the_wire(signal, line, raw=0).error >= 0.5:
        return None
    return decoder


def _line_on_the_wire(signal: Signal, line: _LinearTerm, raw: float) -> _LinearTerm:
    """Return the line after the encoder has rounded it to a raw value near `raw`."""
    raw_step = 1.0
    if signal.is_float:
        raw_step = _SMALLEST_FLOAT_STEP
    if signal.is_float and raw:
        _, exponent = math.frexp(raw)
        raw_step = max(raw_step, math.ldexp(1, exponent - _MANTISSA_BITS[signal.length]))
    return line.shifted(-signal.offset).rounded(raw_step * signal.scale, error_in_steps=0.5)


def _line_of(term: ast.expr) -> _LinearTerm | None:
    """Return the line that a term describes, or None if the term is not linear in exactly one reading."""
    name = terms.leaf_name(term)
    if name is not None:
        if terms.is_variable(name) or terms.is_discrete(name):
            return None
        if terms.is_count(name):
            return _LinearTerm(name, step=1, grid_step=1)
        return _LinearTerm(name)

    match term:
        case ast.UnaryOp(ast.UAdd(), operand):
            return _line_of(operand)
        case ast.UnaryOp(ast.USub(), operand):
            return _line_with_constant(operand, ast.Mult(), -1)
        case ast.BinOp(operand, operator, ast.Constant(value=int() | float() as constant)):
            return _line_with_constant(operand, operator, constant)
        case ast.BinOp(ast.Constant(value=int() | float() as constant), ast.Add() | ast.Mult() as operator, operand):
            return _line_with_constant(operand, operator, constant)
        case ast.BinOp(ast.Constant(value=int() | float() as constant), ast.Sub(), operand):
            return _line_with_constant(ast.UnaryOp(ast.USub(), operand), ast.Add(), constant)
        case ast.Call(ast.Name(id="round"), [operand]):
            return _rounded_line(operand, digits=0)
        case ast.Call(ast.Name(id="round"), [operand, ast.Constant(value=int() as digits)]):
            return _rounded_line(operand, digits)
        case ast.Call(ast.Name(id="min" | "max" as function), arguments):
            return _clamped_line(arguments, is_upper_bound=function == "min")
        case ast.IfExp():
            return _line_of_branches(term)
    return None


def _line_with_constant(operand: ast.expr, operator: ast.operator, constant: float) -> _LinearTerm | None:
    """Return the line of `operand OPERATOR constant`."""
    line = _line_of(operand)
    if line is None:
        return None
    match operator:
        case ast.Add():
            return line.shifted(constant)
        case ast.Sub():
            return line.shifted(-constant)
        case ast.Mult():
            return line.scaled(constant)
        case ast.Div():
            return line.scaled(1 / constant)
        case ast.FloorDiv():
            # A value on the grid can still lose a whole step, as 0.3 // 0.1 does in floating point.
            return replace(line, grid_step=0).scaled(1 / constant).rounded(1, error_in_steps=1)
    return None


def _rounded_line(operand: ast.expr, digits: int) -> _LinearTerm | None:
    line = _line_of(operand)
    if line is None:
        return None
    return line.rounded(10.0**-digits, error_in_steps=0.5)


def _clamped_line(arguments: list[ast.expr], *, is_upper_bound: bool) -> _LinearTerm | None:
    """Return the line of a `min` or a `max` in which all arguments but one are constants."""
    bounds, others = _split_constants(arguments)
    if len(others) != 1:
        return None
    line = _line_of(others[0])
    if line is None:
        return None
    for bound in bounds:
        line = line.clamped(bound, is_upper_bound=is_upper_bound)
    return line


def _line_of_branches(term: ast.IfExp) -> _LinearTerm | None:
    """Return the line of a conditional term, whose branches must all be either that line or a constant."""
    branches = []
    pending: list[ast.expr] = [term]
    while pending:
        branch = pending.pop()
        if isinstance(branch, ast.IfExp):
            pending += [branch.body, branch.orelse]
        else:
            branches.append(branch)

    constants, others = _split_constants(branches)
    lines = {_line_of(branch) for branch in others}
    if len(lines) != 1:
        return None
    line = lines.pop()
    if line is None:
        return None
    return replace(line, substitutes=line.substitutes | {line.reading_at(constant) for constant in constants})


def _split_constants(operands: list[ast.expr]) -> tuple[list[float], list[ast.expr]]:
    """Return the values of the constant operands, and the other operands."""
    constants: list[float] = []
    others = []
    for operand in operands:
        if isinstance(operand, ast.Constant) and isinstance(operand.value, int | float):
            constants.append(operand.value)
        else:
            others.append(operand)
    return constants, others


def _raws_without_value(signal: Signal) -> set[float]:
    """Return the raw values that the signal's value table names as something other than a quantity."""
    raws: set[float] = set()
    for raw, name in (signal.choices or {}).items():
        is_quantity = queries.is_real_quantity(signal, raw * signal.scale + signal.offset)
        if not is_quantity or _NO_VALUE_NAME.search(str(name).replace("_", " ")):
            raws.add(queries.with_sign(signal, raw))
    return raws


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < _TOLERANCE
