"""Builds the nodes of a safe syntax tree, and compiles such a tree into a function of `(readings, variables)`."""

import ast
import math
from collections.abc import Callable
from typing import Any

from bmsnode.firmware.readings import OneBasedTuple

# A compiled expression can raise these exceptions, for example when it divides by a reading that is 0.
EVALUATION_ERRORS = (ArithmeticError, IndexError, KeyError, TypeError, ValueError)
MAX_SHIFT = 64
MAX_ROUNDING_DIGITS = 30


def _shift_left(value: int, places: int) -> int:
    if places > MAX_SHIFT:
        raise OverflowError(f"a shift by more than {MAX_SHIFT} places")
    return value << places


def _round(value: float, digits: int | None = None) -> float:
    """Round as Python does, but limit the digits, because `round(5, -999999999)` would compute a huge power of ten."""
    if digits is None:
        return round(value)
    return round(value, max(-MAX_ROUNDING_DIGITS, min(MAX_ROUNDING_DIGITS, digits)))


def _invert(value: int) -> int:
    # Adding 0 turns a bool into an int. Python deprecates `~` on a bool.
    return ~(value + 0)


# These are the only global names that a compiled expression can see.
_GLOBALS: dict[str, Any] = {
    "__builtins__": {},
    # Users call these functions.
    "min": min,
    "max": max,
    "abs": abs,
    "round": _round,
    # Only generated code calls these functions.
    "shift_left": _shift_left,
    "power": math.pow,  # It overflows at once, where `**` would compute a huge integer.
    "invert": _invert,
    "zero_based_item": tuple.__getitem__,
    "one_based_item": OneBasedTuple.__getitem__,
    "round_float": float.__round__,  # It is twice as fast as `round`.
}


def reading_node(name: str) -> ast.expr:
    """Return the tree of `readings.name`."""
    return ast.Attribute(ast.Name("readings", ast.Load()), name, ast.Load())


def variable_node(name: str) -> ast.expr:
    """Return the tree of `variables["name"]`."""
    return ast.Subscript(ast.Name("variables", ast.Load()), ast.Constant(name), ast.Load())


def call_node(function_name: str, *arguments: ast.expr) -> ast.expr:
    """Return the tree of a call of one of the functions in `_GLOBALS`."""
    return ast.Call(ast.Name(function_name, ast.Load()), list(arguments), keywords=[])


def is_constant(tree: ast.expr) -> bool:
    """Return whether the tree uses no reading and no variable."""
    names = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
    return all(name in _GLOBALS for name in names)


def evaluate_constant(tree: ast.expr) -> Any:
    """Return the value of a tree that uses no reading and no variable. This may raise any of EVALUATION_ERRORS."""
    return compile_function(tree)(readings=None)


def compile_function(body: ast.expr) -> Callable[..., Any]:
    """Return `lambda readings, variables=None: body`. The body must be a translated tree, and never a user's own."""
    parameters = ast.arguments(
        posonlyargs=[],
        args=[ast.arg("readings"), ast.arg("variables")],
        kwonlyargs=[],
        kw_defaults=[],
        defaults=[ast.Constant(None)],
    )
    tree = ast.fix_missing_locations(ast.Expression(ast.Lambda(parameters, body)))
    function: Callable[..., Any] = eval(compile(tree, "<expression>", "eval"), _GLOBALS)
    return function
