"""This module finds the meaning of each raw value of a signal that is made of flags, states or fault codes.

A signal such as `a | b << 1` is split into *fields*, one for each operand, if the operands share no bit. The truth
tables then stay small, and one unexpected bit does not hide the other bits. Any other signal is a single field.
"""

import ast
from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import reduce
from operator import or_
from typing import Any

from cantools.database import Signal

from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.decoder import terms
from bmsnode.protocols.decoder.bits import raw_as_sent
from bmsnode.protocols.decoder.meanings import ALL_FAULTS, ALL_WARNINGS, Group, Meaning, meaning_of
from bmsnode.protocols.decoder.truth_table import TruthTable, tabulate, values_of

_ALL_BITS = -1
_WIDEST_BREADTH = len(ALL_FAULTS | ALL_WARNINGS)


class FlagField:
    """A field is a part of a signal, with the meaning of each raw value that the part can have."""

    def __init__(
        self, table: TruthTable, raw_of_result: Mapping[float, float], mask: int, *, reports_changes: bool
    ) -> None:
        rows_by_raw: dict[float, list[dict[str, Any]]] = defaultdict(list)
        for row in table.rows:
            rows_by_raw[raw_of_result[row.result]].append(row.readings)
        self.meanings: dict[float, Meaning] = {}
        for raw, rows in rows_by_raw.items():
            meaning = meaning_of(rows, reports_changes=reports_changes)
            if meaning is not None:
                self.meanings[raw] = meaning
        self._mask = mask

        meanings = self.meanings.values()
        self._breadths: dict[str, int] = {}
        for meaning in meanings:
            for name in meaning.named:
                self._breadths[name] = min(self.breadth(name), len(meaning.group))
        # The field can raise an alarm that names these faults and warnings.
        self.named_alarms: Group = frozenset(self._breadths)
        # The field can say something about these faults and warnings, even if only that they are not active.
        self.covered_alarms = self.named_alarms.union(*(meaning.ruled_out for meaning in meanings))
        self.has_fault_alarm = any(meaning.group and meaning.group <= ALL_FAULTS for meaning in meanings)

        # The field can show every value of these other readings.
        self.readings = []
        for name in dict.fromkeys(name for meaning in meanings for name in meaning.values):
            shown_values = {meaning.values[name] for meaning in meanings if name in meaning.values}
            if len(shown_values) == len(values_of(name)):
                self.readings.append(name)

    def meaning(self, raw: float) -> Meaning | None:
        """Return the meaning of the signal's raw value, or None if the profile gives that value no meaning."""
        if self._mask != _ALL_BITS:
            raw = int(raw) & self._mask
        return self.meanings.get(raw)

    def breadth(self, name: str) -> int:
        """Return the size of the smallest group that holds this fault or warning. A lower number is more specific."""
        return self._breadths.get(name, _WIDEST_BREADTH)


def flag_fields(
    signal: Signal, expression: Expression, term: ast.expr, boolean_variables: Collection[str], *, reports_changes: bool
) -> list[FlagField]:
    """Return the fields of a signal, given its expression and term. Return none if the term has no discrete reading."""
    # A raw value that went through a float may not come back exactly.
    if signal.is_float or not any(terms.is_discrete(name) for name in terms.names_in(term)):
        return []

    tables_by_mask = _split_into_bit_fields(signal, term, boolean_variables)
    if tables_by_mask:
        fields = []
        for mask, part_table in tables_by_mask.items():
            unchanged = {result: result for result in part_table.results}
            fields.append(FlagField(part_table, unchanged, mask, reports_changes=reports_changes))
        return fields

    table = tabulate(term, boolean_variables)
    if table is None:
        return []
    raw_of_result = {}
    for result in table.results:
        try:
            raw_of_result[result] = raw_as_sent(signal, result, expression)
        except EVALUATION_ERRORS:
            return []
    return [FlagField(table, raw_of_result, _ALL_BITS, reports_changes=reports_changes)]


def condition_field(table: TruthTable) -> FlagField:
    """Return a message's `while` condition as a field, whose raw value is whether the message is being sent."""
    truth_of_result = {result: bool(result) for result in table.results}
    return FlagField(table, truth_of_result, _ALL_BITS, reports_changes=False)


def _split_into_bit_fields(signal: Signal, term: ast.expr, boolean_variables: Collection[str]) -> dict[int, TruthTable]:
    """Return the truth table of each operand of a bit field, by the operand's mask. Return {} for any other term."""
    operands = _operands_of_sum(term)
    if len(operands) < 2 or signal.scale != 1 or signal.offset != 0:
        return {}

    tables_by_mask = {}
    used_bits = 0
    for operand in operands:
        table = tabulate(operand, boolean_variables)
        if table is None or not all(isinstance(result, int) and result >= 0 for result in table.results):
            return {}
        mask = reduce(or_, map(int, table.results))
        if mask & used_bits:
            return {}
        used_bits |= mask
        tables_by_mask[mask] = table

    # A sum that saturates would change the bits of every operand.
    raw_min, raw_max = queries.raw_range(signal)
    if raw_min > 0 or used_bits > raw_max:
        return {}
    return tables_by_mask


def _operands_of_sum(term: ast.expr) -> list[ast.expr]:
    """Return the operands of a chain of `|` and `+`. The two operators agree if their operands share no bit."""
    match term:
        case ast.BinOp(left, ast.BitOr() | ast.Add(), right):
            return [*_operands_of_sum(left), *_operands_of_sum(right)]
    return [term]
