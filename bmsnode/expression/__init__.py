"""The expression language of profiles and scenarios.

The text is parsed as Python, and rebuilt node by node from a short list of allowed forms; nothing of
the original tree survives but its shape and its numbers. There are no loops, strings or containers,
the length is bounded, and the operators whose result can explode are guarded, so an expression runs
in bounded time and memory.
"""

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

from bmsnode.errors import InputError, describe_unknown
from bmsnode.firmware.faults import FLAG_NAMES
from bmsnode.firmware.readings import NUMBERED, OneBasedTuple, Readings
from bmsnode.firmware.state import State

MAX_LENGTH = 2000
MAX_DEPTH = 100
MAX_IN_A_ROW = 300  # terms of a sum or the like, which Python's parser nests too
FAILURES = (ArithmeticError, IndexError, KeyError, TypeError, ValueError)  # what evaluating can raise
BUILT_IN_NAMES = frozenset((*Readings._fields, *State.__members__, "true", "false"))
_TOO_DEEP = f"the expression has over {MAX_DEPTH} levels, or over {MAX_IN_A_ROW} terms in a row; simplify it"
_SNAP = float(1 << 30)
_DOTTED = re.compile(r"\w+(\.\w+)+")
_FLAGS = ("fault", "warning")
_PLAIN = frozenset(Readings._fields) - {*NUMBERED, *_FLAGS}
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr, ast.BitXor),
    *(ast.RShift, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_ARGUMENTS = {"min": range(2, 300), "max": range(2, 300), "abs": range(1, 2), "round": range(1, 3)}


def _shift(value: int, places: int) -> int:
    if places > 64:
        raise OverflowError("a shift by more than 64 places")
    return value << places


def _round(value: float, digits: int | None = None) -> float:
    return round(value) if digits is None else round(value, max(-30, min(30, digits)))


_FUNCTIONS: dict[str, Any] = {"min": min, "max": max, "abs": abs, "round": _round}
_FUNCTIONS |= {"shift": _shift, "power": math.pow, "invert": lambda value: ~(value + 0)}
_FUNCTIONS |= {"item": tuple.__getitem__, "numbered": OneBasedTuple.__getitem__, "__builtins__": {}}
_FUNCTIONS |= {"whole": float.__round__}  # twice as quick as round()


class Expression:
    """`evaluate(readings, variables)`. Constants are fixed now, variables are looked up on each call."""

    def __init__(
        self,
        source: object,
        constants: Mapping[str, float] | None = None,
        variables: Collection[str] = (),
        families: tuple[str, ...] = (),
    ) -> None:
        """Any dotted name that starts with one of the `families`, such as "heard.", is a variable too."""
        if not isinstance(source, str | int | float):
            raise InputError("expected a number or an expression, such as `soc_percent > 20`")
        self.text = " ".join(str(source).split())
        self.names: dict[str, None] = {}  # the readings and variables that it uses, in order, as written
        self.numbered: list[tuple[str, int]] = []  # such as ("cell_v", 7), where the number is fixed
        self._constants = constants or {}
        self._variables, self._families = variables, families
        if len(self.text) > MAX_LENGTH:
            raise InputError(f"the expression is longer than {MAX_LENGTH} characters; shorten it")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self.text, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            hint = "compare with ==" if " = " in self.text else "write it as in Python"
            raise InputError(f"cannot read {self.text[:80]!r}: {getattr(error, 'msg', error)}; {hint}") from None
        try:
            self._body = self._rebuild(tree.body, 0)
        except RecursionError:
            raise InputError(_TOO_DEEP) from None
        self.evaluate: Callable[..., Any] = _function(self._body)

    @cached_property
    def fixed_results(self) -> list[Any]:
        """The constants that it can come to: in `255 if faulted else soc_percent`, that is 255."""
        results, branches = [], [self._body]
        for branch in branches:
            if _is_fixed(branch):
                with suppress(*FAILURES):
                    results.append(_function(branch)(None))
            elif isinstance(branch, ast.IfExp):
                branches += [branch.body, branch.orelse]
            elif isinstance(branch, ast.BoolOp):
                branches += branch.values
        return results

    def seen(self, readings: Readings, variables: Mapping[str, float]) -> str:
        """The value of each name in the expression, for a message."""
        parts = []
        for name in self.names:
            try:
                value = Expression(name, self._constants, self._variables, self._families).evaluate(readings, variables)
            except FAILURES:
                continue
            shown = value.name if isinstance(value, State) else round(value, 4) if isinstance(value, float) else value
            parts.append(f"{name} = {shown}")
        return ", ".join(parts)

    def missing(self, cells: int, sensors: int) -> list[tuple[str, int]]:
        """The cells and sensors that it names and a pack of this size lacks."""
        return [
            (name, number)
            for name, number in self.numbered
            if not 1 <= number <= (sensors if name == "temperature_c" else cells)
        ]

    def _rebuild(self, node: ast.expr, depth: float) -> ast.expr:
        if depth > MAX_DEPTH:
            raise InputError(_TOO_DEEP)

        def inner(*nodes: ast.expr) -> list[ast.expr]:
            return [self._rebuild(child, depth + 1) for child in nodes]

        _refuse_misused_state(node)
        match node:
            case ast.Constant(value=int() | float() as number):
                return ast.Constant(number)
            case ast.Name(id=name):
                return self._name(name)
            case ast.Attribute(value=ast.Name(id=group), attr=name) if group in _FLAGS:
                if name not in FLAG_NAMES:
                    raise InputError(describe_unknown(group, name, FLAG_NAMES))
                self.names[f"{group}.{name}"] = None
                return ast.Attribute(_reading(group), name, ast.Load())
            case ast.Attribute(ast.Name(id=group)) if any(known.startswith(f"{group}.") for known in self._variables):
                if (name := ast.unparse(node)) not in self._variables:
                    raise InputError(describe_unknown("name", name, self._variables))
                return self._variable(name)
            case ast.Attribute() if _DOTTED.fullmatch(name := ast.unparse(node)) and self._families:
                if not name.startswith(self._families):
                    raise InputError(
                        describe_unknown("name", name.partition(".")[0] + ".", [*self._families, "fault.", "warning."])
                    )
                return self._variable(name)
            case ast.Subscript(value=ast.Name(id=name), slice=number):
                if name not in NUMBERED:
                    raise InputError(describe_unknown("numbered reading", name, NUMBERED))
                return self._item(name, inner(number)[0], ast.unparse(node))
            case ast.BinOp(left, ast.LShift(), ast.Constant(value=int() as places)) if places <= 64:
                return ast.BinOp(inner(left)[0], ast.LShift(), ast.Constant(places))
            case ast.BinOp(left, ast.LShift() | ast.Pow() as operator, right):
                return _call("power" if isinstance(operator, ast.Pow) else "shift", *inner(left, right))
            case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS):
                return ast.BinOp(self._rebuild(left, depth + MAX_DEPTH / MAX_IN_A_ROW), operator, inner(right)[0])
            case ast.UnaryOp(ast.Invert(), operand):
                return _call("invert", *inner(operand))
            case ast.UnaryOp(unary, operand):
                return ast.UnaryOp(unary, inner(operand)[0])
            case ast.BoolOp(logic, values):
                return ast.BoolOp(logic, inner(*values))
            case ast.Compare(left, tests, others) if all(isinstance(test, _OPERATORS) for test in tests):
                return ast.Compare(inner(left)[0], tests, inner(*others))
            case ast.IfExp(test, body, otherwise):
                return ast.IfExp(*inner(test, body, otherwise))
            case ast.Call(ast.Name(id=name), arguments, []):
                if name not in _ARGUMENTS:
                    raise InputError(describe_unknown("function", name, _ARGUMENTS))
                if len(arguments) not in _ARGUMENTS[name]:
                    raise InputError(f"{name} cannot take {len(arguments)} argument(s)")
                return _call(name, *inner(*arguments))
        raise InputError(
            f"{ast.get_source_segment(self.text, node)!r} is not allowed; use readings, numbers, arithmetic, "
            "comparisons, and, or, not, `a if c else b`, min, max, abs and round"
        )

    def _name(self, name: str) -> ast.expr:
        if name in self._constants:
            return ast.Constant(self._constants[name])
        if name in self._variables:
            return self._variable(name)
        if name in _PLAIN:
            self.names[name] = None
            return _reading(name)
        if name in State.__members__:
            return ast.Constant(int(State[name]))
        if name in ("true", "false"):
            return ast.Constant(name == "true")
        if name in NUMBERED or name in _FLAGS:
            raise InputError(f"say which, as in {name}{'[1]' if name in NUMBERED else '.over_current'}")
        known = [*Readings._fields, *State.__members__, *self._constants, *self._variables]
        raise InputError(describe_unknown("name", name, known + [f"fault.{flag}" for flag in FLAG_NAMES]))

    def _variable(self, name: str) -> ast.expr:
        self.names[name] = None
        return ast.Subscript(ast.Name("variables", ast.Load()), ast.Constant(name), ast.Load())

    def _item(self, name: str, number: ast.expr, text: str) -> ast.expr:
        self.names[text] = None
        if not _is_fixed(number):
            return _call("numbered", _reading(name), number)
        try:
            fixed = _function(number)(None)
        except FAILURES as error:
            raise InputError(f"{text}: {error}") from None
        if not isinstance(fixed, int):
            raise InputError(f"{text}: the number in brackets must be whole; divide with //")
        if fixed < 1:
            raise InputError(f"{text} asks for number {fixed}, but cells and sensors count from 1")
        self.numbered.append((name, fixed))
        return _call("item", _reading(name), ast.Constant(fixed - 1))


def nearest(steps: float) -> int:
    """Ties go to even. Adding and removing _SNAP drops the last bits, so that 79.25 / 0.1 is a tie."""
    return round(steps + _SNAP - _SNAP)


def all_in_steps(parts: Iterable[tuple[Expression, float, float]]) -> Callable[..., tuple[int, ...]]:
    """One function that gives `nearest((value - offset) / scale)` for each expression, offset and scale."""
    steps: list[ast.expr] = []
    for expression, offset, scale in parts:
        tree = expression._body
        for operator, number in ((ast.Sub(), offset), (ast.Div(), scale), (ast.Add(), _SNAP), (ast.Sub(), _SNAP)):
            if number != (1 if isinstance(operator, ast.Div) else 0):
                tree = ast.BinOp(tree, operator, ast.Constant(number))
        steps.append(_call("whole", tree))
    return _function(ast.Tuple(steps, ast.Load()))


def _refuse_misused_state(node: ast.expr) -> None:
    """`state == IDLE or CHARGING` is always true, and `state == charging` compares a number with a flag."""
    match node:
        case ast.BoolOp(values=truths):
            pass
        case ast.UnaryOp(ast.Not(), truth) | ast.IfExp(truth):
            truths = [truth]
        case ast.Compare(ast.Name(id="state"), _, [ast.Name(id=name)]) if Readings.__annotations__.get(name) is bool:
            raise InputError(f"{name} is true or false by itself; compare state with a name in capitals, as IDLE")
        case _:
            truths = []
    for truth in truths:
        if isinstance(truth, ast.Name):
            refuse_bare_state(truth.id)


def refuse_bare_state(text: str) -> None:
    if (name := text.strip("() ")) in State.__members__:
        raise InputError(f"{name} alone is only a number; write state == {name}")


def _is_fixed(tree: ast.expr) -> bool:
    return not any(isinstance(node, ast.Name) and node.id not in _FUNCTIONS for node in ast.walk(tree))


def _reading(name: str) -> ast.expr:
    return ast.Attribute(ast.Name("readings", ast.Load()), name, ast.Load())


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _function(body: ast.expr) -> Callable[..., Any]:
    parameters = ast.arguments(
        [], [ast.arg("readings"), ast.arg("variables")], None, [], [], None, [ast.Constant(None)]
    )
    tree = ast.fix_missing_locations(ast.Expression(ast.Lambda(parameters, body)))
    function: Callable[..., Any] = eval(compile(tree, "<expression>", "eval"), _FUNCTIONS)
    return function
