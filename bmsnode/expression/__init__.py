"""Implements the expression language of profiles and scenarios, as in `soc_percent > 20 and not faulted`.

Theory of operation
-------------------

An expression is written in Python's syntax, and it runs as a compiled Python function, because profiles evaluate
their expressions for every frame. The user's text itself is never executed. It goes through three stages:

1. `Expression` parses the text into a syntax tree.
2. `translator` builds a new tree, node by node, from a short list of allowed forms. Only the shape and the numbers
   of the user's tree survive. Each name becomes a constant, a reading or a variable, and anything else is refused.
3. `codegen` compiles the new tree into a function of `(readings, variables)`, which sees no Python built-ins.

The language has no loops, strings or containers. The length of the text is limited, and the operators that could
give a huge result are guarded. So an expression runs in bounded time and memory.
"""

import ast
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

from bmsnode.errors import MAX_QUOTED_LENGTH, InputError
from bmsnode.expression.codegen import EVALUATION_ERRORS, call_node, compile_function, evaluate_constant, is_constant
from bmsnode.expression.translator import Translator, refuse_bare_state
from bmsnode.firmware.readings import Readings
from bmsnode.firmware.state import State

__all__ = [
    "BUILT_IN_NAMES",
    "EVALUATION_ERRORS",
    "Expression",
    "compile_raw_values",
    "refuse_bare_state",
    "round_to_raw",
]

MAX_LENGTH = 2000
BUILT_IN_NAMES = frozenset((*Readings._fields, *State.__members__, "true", "false"))
# Adding this number to a float and subtracting it again drops the last bits, which hold the error of a division.
_SNAP = float(1 << 30)


class Expression:
    """A checked and compiled expression. Call `evaluate(readings, variables)` to get its value."""

    def __init__(
        self,
        source: object,
        constants: Mapping[str, float] | None = None,
        variables: Collection[str] = (),
        families: tuple[str, ...] = (),
    ) -> None:
        """Compile the text or the number in `source`, or raise InputError.

        `constants` are names whose values are fixed here. `variables` are names whose values are passed to each call
        of `evaluate`. `families` are prefixes, such as "heard.", that make any dotted name a variable too.
        """
        if not isinstance(source, str | int | float):
            raise InputError("expected a number or an expression, such as `soc_percent > 20`")
        self.text = " ".join(str(source).split())
        self._constants = constants or {}
        self._variables = variables
        self._families = families

        translator = Translator(self.text, self._constants, variables, families)
        # This is the safe tree that `evaluate` runs. Nothing may change it.
        self.tree = translator.translate(_parse(self.text))
        # The keys are the readings and variables that the expression uses, in order and as they are written.
        self.names = translator.names
        # These are the cells and sensors that the expression names by a constant number, such as ("cell_v", 7).
        self.numbered = translator.numbered
        # This function may raise any of EVALUATION_ERRORS.
        self.evaluate: Callable[..., Any] = compile_function(self.tree)

    @cached_property
    def fixed_results(self) -> list[Any]:
        """Return the constants that the expression can yield. For `255 if faulted else soc_percent`, that is 255."""
        results = []
        branches = [self.tree]
        while branches:
            branch = branches.pop(0)
            if is_constant(branch):
                with suppress(*EVALUATION_ERRORS):
                    results.append(evaluate_constant(branch))
            elif isinstance(branch, ast.IfExp):
                branches += [branch.body, branch.orelse]
            elif isinstance(branch, ast.BoolOp):
                branches += branch.values
        return results

    def describe_values(self, readings: Readings, variables: Mapping[str, float]) -> str:
        """Return `name = value` for each name in the expression that has a value, for use in a message."""
        parts = []
        for name in self.names:
            name_alone = Expression(name, self._constants, self._variables, self._families)
            try:
                value = name_alone.evaluate(readings, variables)
            except EVALUATION_ERRORS:
                continue
            parts.append(f"{name} = {_format_value(value)}")
        return ", ".join(parts)

    def missing(self, cells: int, sensors: int) -> list[tuple[str, int]]:
        """Return the entries of `numbered` that do not exist in a pack with this many cells and sensors."""
        missing = []
        for name, number in self.numbered:
            last_number = sensors if name == "temperature_c" else cells
            if not 1 <= number <= last_number:
                missing.append((name, number))
        return missing


def round_to_raw(steps: float) -> int:
    """Round a number of scale steps to a signal's raw value. A tie goes to the even number.

    The error of a floating-point division is dropped first, so that 79.25 / 0.1 counts as a tie.
    """
    return round(steps + _SNAP - _SNAP)


def compile_raw_values(parts: Iterable[tuple[Expression, float, float]]) -> Callable[..., tuple[int, ...]]:
    """Compile one function that returns the raw values of several signals, which is faster than a call for each.

    Each part is a signal's expression, offset and scale. Its raw value is `round_to_raw((value - offset) / scale)`.
    """
    raw_values: list[ast.expr] = []
    for expression, offset, scale in parts:
        tree = expression.tree
        if offset != 0:
            tree = ast.BinOp(tree, ast.Sub(), ast.Constant(offset))
        if scale != 1:
            tree = ast.BinOp(tree, ast.Div(), ast.Constant(scale))
        tree = ast.BinOp(tree, ast.Add(), ast.Constant(_SNAP))
        tree = ast.BinOp(tree, ast.Sub(), ast.Constant(_SNAP))
        raw_values.append(call_node("round_float", tree))
    return compile_function(ast.Tuple(raw_values, ast.Load()))


def _parse(text: str) -> ast.expr:
    """Return the syntax tree of the text, or raise InputError."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH} characters; shorten it")
    try:
        # Python's own warnings about doubtful syntax would mean nothing to the author of a profile.
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        problem = getattr(error, "msg", error)
        remedy = "write it as in Python"
        if " = " in text:
            remedy = "compare with =="
        raise InputError(f"cannot read {text[:MAX_QUOTED_LENGTH]!r}: {problem}; {remedy}") from None


def _format_value(value: object) -> str:
    if isinstance(value, State):
        return value.name
    if isinstance(value, float):
        return str(round(value, 4))
    return str(value)
