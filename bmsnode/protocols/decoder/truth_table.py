"""This module evaluates a term for every combination of the flags and the enumerations in it.

A term can also depend on things that no frame reveals: a variable such as `ready`, or a comparison of numbers such as
`soc_percent < 5`. Each of these is an *unknown*, and the table has rows for all of its values.

A *gate* is an unknown that depends only on variables. While a gate is closed, the term is a constant, whatever the
readings are. An example is `ready and charge_enabled` while `ready` is false. The DUT takes that constant at its word,
so the rows of a closed gate are kept apart, and do not make the other rows uncertain.
"""

import ast
import math
from collections.abc import Collection, Sequence
from itertools import product
from typing import Any, NamedTuple, NoReturn

from bmsnode.expression import EVALUATION_ERRORS
from bmsnode.expression.codegen import compile_function, variable_node
from bmsnode.firmware.faults import BY_CODE
from bmsnode.firmware.state import State
from bmsnode.protocols.decoder import terms

MAX_ROWS = 1 << 14  # This is enough for a term that has every fault.

_FALSE_AND_TRUE = (False, True)
_ENUMERATION_VALUES: dict[str, Sequence[Any]] = {"state": tuple(State), "fault_code": (0, *BY_CODE)}


class _AnyNonZero:
    """This object stands for an unknown number other than 0. It is true, and any other use of it raises TypeError."""

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("an unknown number cannot be compared")

    def __hash__(self) -> NoReturn:
        raise TypeError("an unknown number cannot be a result")


class TruthRow(NamedTuple):
    """A row gives the term's result for one value of each discrete reading."""

    readings: dict[str, Any]
    result: float


class TruthTable(NamedTuple):
    """The table holds everything that a term can do."""

    rows: list[TruthRow]  # without the rows of a closed gate
    results: set[float]  # with the results of a closed gate


def values_of(name: str) -> Sequence[Any]:
    """Return every value that a discrete reading can have."""
    return _ENUMERATION_VALUES.get(name, _FALSE_AND_TRUE)


def tabulate(term: ast.expr, boolean_variables: Collection[str]) -> TruthTable | None:
    """Return the term's truth table. Return None if the table is too large, or if a result depends on a number."""
    unknowns = _Unknowns(boolean_variables)
    evaluate = compile_function(unknowns.replace_in(term))
    readings = {name: values_of(name) for name in terms.names_in(term) if terms.is_discrete(name)}
    inputs = readings | unknowns.others
    if math.prod(len(values) for values in (inputs | unknowns.gates).values()) > MAX_ROWS:
        return None

    table = TruthTable(rows=[], results=set())
    for gate_values in _combinations(unknowns.gates):
        rows = []
        try:
            for input_values in _combinations(inputs):
                result = evaluate(None, gate_values | input_values)
                rows.append(TruthRow({name: input_values[name] for name in readings}, result))
            results = {row.result for row in rows}
        except EVALUATION_ERRORS:
            return None
        table.results.update(results)
        if len(results) > 1:
            table.rows.extend(rows)
    return table


def _combinations(values_by_name: dict[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(values_by_name, values, strict=True)) for values in product(*values_by_name.values())]


class _Unknowns:
    """This class puts a leaf in the place of each unknown of one term, and lists the values of those leaves."""

    def __init__(self, boolean_variables: Collection[str]) -> None:
        self.gates: dict[str, Sequence[Any]] = {}
        self.others: dict[str, Sequence[Any]] = {}
        self._boolean_variables = boolean_variables

    def replace_in(self, term: ast.expr) -> ast.expr:
        """Return a copy of the term whose leaves are all discrete readings or unknowns."""
        names = terms.names_in(term)
        if not names:
            return term
        if not any(terms.is_discrete(name) for name in names):
            if self._is_boolean(term):
                return self._add(term, _FALSE_AND_TRUE)
            if terms.leaf_name(term) is not None:
                return self._add(term, (0, _AnyNonZero()))
        elif isinstance(term, ast.BoolOp) and self._is_boolean(term):
            term = _with_gates_joined(term)
        return terms.map_operands(term, self.replace_in)

    def _add(self, term: ast.expr, values: Sequence[Any]) -> ast.expr:
        """Return the leaf of an unknown. Equal terms get the same leaf."""
        name = ast.dump(term)
        if _is_gate(term):
            self.gates[name] = values
        else:
            self.others[name] = values
        return variable_node(name)

    def _is_boolean(self, term: ast.expr) -> bool:
        """Return whether the term's value is always 0 or 1."""
        match term:
            case ast.Compare() | ast.UnaryOp(ast.Not()):
                return True
            case ast.BoolOp(values=operands):
                return all(self._is_boolean(operand) for operand in operands)
        name = terms.leaf_name(term)
        if name is None:
            return False
        if terms.is_variable(name):
            return name.removeprefix(terms.VARIABLE_PREFIX) in self._boolean_variables
        return terms.is_flag(name)


def _is_gate(term: ast.expr) -> bool:
    return all(terms.is_variable(name) for name in terms.names_in(term))


def _with_gates_joined(term: ast.BoolOp) -> ast.expr:
    """Join the gates of an `and` or an `or` into one operand, because each further unknown doubles the table."""
    gates = [operand for operand in term.values if _is_gate(operand)]
    if len(gates) < 2:
        return term
    others = [operand for operand in term.values if not _is_gate(operand)]
    return ast.BoolOp(term.op, [ast.BoolOp(term.op, gates), *others])
