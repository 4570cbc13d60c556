"""This module reduces an expression to a *term*, which is a syntax tree in which only changing names remain.

In a term, every constant part has been evaluated, and every branch that can never be taken is gone. Each reading is one
leaf under its full name, such as `cell_v[3]` or `fault.isolation`. A variable of the profile is a leaf too.
"""

import ast
from collections.abc import Callable, Mapping
from contextlib import suppress

from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.expression.codegen import evaluate_constant, variable_node
from bmsnode.firmware.readings import NUMBERED, Readings

# The name of a variable's leaf starts with this text, because a variable may have the same name as a reading.
VARIABLE_PREFIX = "$"

FAULT = "fault."
WARNING = "warning."
# These readings are neither flags nor quantities. Each of their values stands for one condition.
ENUMERATIONS = ("state", "fault_code")


def is_flag(name: str) -> bool:
    """Return whether the name is that of a reading which is true or false."""
    return name.startswith((FAULT, WARNING, "cell_balancing[")) or Readings.__annotations__.get(name) is bool


def is_discrete(name: str) -> bool:
    """Return whether the name is that of a flag or of an enumeration."""
    return is_flag(name) or name in ENUMERATIONS


def is_count(name: str) -> bool:
    """Return whether the name is that of a reading which is a whole number."""
    return Readings.__annotations__.get(name) is int


def is_variable(name: str) -> bool:
    return name.startswith(VARIABLE_PREFIX)


def leaf_name(term: ast.AST) -> str | None:
    """Return the name of a leaf, or None if the term is not a leaf."""
    match term:
        case ast.Subscript(value=ast.Name(id="variables"), slice=ast.Constant(value=str() as name)):
            return name
    return None


def names_in(term: ast.expr) -> list[str]:
    """Return the name of every leaf in the term, once."""
    names = (leaf_name(node) for node in ast.walk(term))
    return list(dict.fromkeys(name for name in names if name is not None))


def map_operands(term: ast.expr, convert: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """Return a copy of an operation in which each operand has been converted. Return any other term as it is."""
    match term:
        case ast.BinOp(left, operator, right):
            return ast.BinOp(convert(left), operator, convert(right))
        case ast.UnaryOp(sign_or_not, operand):
            return ast.UnaryOp(sign_or_not, convert(operand))
        case ast.BoolOp(and_or, operands):
            return ast.BoolOp(and_or, list(map(convert, operands)))
        case ast.Compare(left, tests, others):
            return ast.Compare(convert(left), tests, list(map(convert, others)))
        case ast.IfExp(condition, if_true, if_false):
            return ast.IfExp(convert(condition), convert(if_true), convert(if_false))
        case ast.Call(function, arguments):
            return ast.Call(function, list(map(convert, arguments)), keywords=[])
    return term


class TermBuilder:
    """This class builds the terms of one compiled profile."""

    def __init__(self, cells: int, sensors: int, aliases: Mapping[str, str]) -> None:
        """`aliases` holds the reading that each of a service's variables stands for."""
        self._cells = cells
        self._sensors = sensors
        self._aliases = aliases

    def build(self, expression: Expression) -> ast.expr:
        """Return the term of an expression. The expression's own tree stays as it is."""
        return self._reduce(expression.tree)

    def _reduce(self, tree: ast.expr) -> ast.expr:
        match tree:
            case ast.Constant():
                return tree
            case ast.Attribute(value=ast.Name(), attr="cells"):
                return ast.Constant(self._cells)
            case ast.Attribute(value=ast.Name(), attr=name):
                return variable_node(name)
            case ast.Attribute(value=ast.Attribute(attr=group), attr=flag):
                return variable_node(f"{group}.{flag}")
            case ast.Subscript(slice=ast.Constant(value=str() as name)):
                return variable_node(self._aliases.get(name, VARIABLE_PREFIX + name))
            case ast.Call(ast.Name(id=function), [ast.Attribute(attr=name), index]) if name in NUMBERED:
                return self._numbered_leaf(name, self._reduce(index), is_zero_based=function == "zero_based_item")
        return _fold(map_operands(tree, self._reduce))

    def _numbered_leaf(self, name: str, index: ast.expr, *, is_zero_based: bool) -> ast.expr:
        """Return the leaf of one cell or sensor. A changing index gives a leaf that matches no reading."""
        last_number = self._cells
        if name == "temperature_c":
            last_number = self._sensors
        if isinstance(index, ast.Constant) and isinstance(index.value, int):
            number = index.value + int(is_zero_based)
            if 1 <= number <= last_number:
                return variable_node(f"{name}[{number}]")
        return variable_node(f"{VARIABLE_PREFIX}{name}[{ast.dump(index)}]")


def _fold(term: ast.expr) -> ast.expr:
    """Evaluate as much of one operation as its constant operands allow."""
    match term:
        case ast.IfExp(ast.Constant(value=condition), if_true, if_false):
            if condition:
                return if_true
            return if_false
        case ast.BoolOp(and_or, operands):
            return _fold_logic(and_or, operands)

    operands = [child for child in ast.iter_child_nodes(term) if isinstance(child, ast.expr)]
    # The only plain name in an operation is that of a function.
    if all(isinstance(operand, ast.Constant | ast.Name) for operand in operands):
        with suppress(*EVALUATION_ERRORS):
            return ast.Constant(evaluate_constant(term))
    return term


def _fold_logic(and_or: ast.boolop, operands: list[ast.expr]) -> ast.expr:
    """Drop the constants that cannot decide an `and` or an `or`, and everything after a constant that decides it."""
    deciding_truth = isinstance(and_or, ast.Or)
    kept = []
    for operand in operands[:-1]:
        if not isinstance(operand, ast.Constant):
            kept.append(operand)
        elif bool(operand.value) == deciding_truth:
            kept.append(operand)
            break
    else:
        kept.append(operands[-1])
    if len(kept) == 1:
        return kept[0]
    return ast.BoolOp(and_or, kept)
