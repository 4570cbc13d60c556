"""This module draws the cell voltages for `bmsnode status`. Each `node` is an answer to /api/node.

A cell is red beyond the under-voltage or over-voltage threshold, yellow within the hysteresis of a threshold, and
otherwise green. A * marks a cell that is being balanced.
"""

from statistics import median
from typing import Any

from rich.text import Text

_COLOURS_WORST_FIRST = ("red", "yellow", "green")
_MAX_ROWS_WITH_BARS = 8
# These widths are in characters.
_BAR_WIDTH = 8
_CELL_WITH_BAR_WIDTH = 20
_NUMBERED_CELL_WIDTH = 12
_VOLTAGE_WIDTH = 6
_ROW_LABEL_WIDTH = 5


def all_cells(node: dict[str, Any], width: int) -> list[Text]:
    """Return lines that show every cell in order. Each cell has a bar, unless the bars would need too many lines."""
    indexes = range(len(node["readings"]["cell_v"]))
    bars_per_row = width // _CELL_WITH_BAR_WIDTH
    if len(indexes) <= _MAX_ROWS_WITH_BARS * bars_per_row:
        cells = [Text.assemble(_number(index), _voltage(node, index), _bar(node, index), "  ") for index in indexes]
        return _rows(cells, bars_per_row)

    # Only the first cell of each row gets its number.
    per_row = max(1, (width - _ROW_LABEL_WIDTH) // _VOLTAGE_WIDTH)
    rows = _rows([_voltage(node, index) for index in indexes], per_row)
    return [Text.assemble((f"{number * per_row + 1:3}  ", "dim"), row) for number, row in enumerate(rows)]


def worst_cells(node: dict[str, Any], width: int, max_lines: int) -> list[Text]:
    """Return lines that show the red cells first, then the yellow cells, and then those furthest from the median."""
    cell_v = node["readings"]["cell_v"]
    median_v = median(cell_v)

    def worst_first(index: int) -> tuple[int, float]:
        colour_rank = _COLOURS_WORST_FIRST.index(_colour(node, cell_v[index]))
        return colour_rank, -abs(cell_v[index] - median_v)

    per_row = max(1, width // _NUMBERED_CELL_WIDTH)
    row_count = max(1, max_lines - 1)  # The title takes one line, unless there is only one line.
    worst = sorted(range(len(cell_v)), key=worst_first)[: per_row * row_count]
    rows = _rows([Text.assemble(_number(index), _voltage(node, index), "  ") for index in worst], per_row)
    if max_lines <= 1:
        return rows
    title = Text(f"the worst {len(worst)} of {len(cell_v)} cells; the median is {median_v:.3f} V", "dim")
    return [title, *rows]


def _rows(cells: list[Text], per_row: int) -> list[Text]:
    return [Text.assemble(*cells[first : first + per_row]) for first in range(0, len(cells), per_row)]


def _number(index: int) -> Text:
    return Text(f"{index + 1:3} ", "dim")


def _voltage(node: dict[str, Any], index: int) -> Text:
    """Return a cell's voltage and its balancing mark. A healthy cell's voltage has no colour."""
    voltage_v = node["readings"]["cell_v"][index]
    style = _colour(node, voltage_v)
    if style == "green":
        style = ""
    mark = " "
    if node["readings"]["cell_balancing"][index]:
        mark = "*"
    return Text.assemble((f"{voltage_v:.3f}", style), (mark, "magenta"))


def _bar(node: dict[str, Any], index: int) -> Text:
    """Return a bar that is empty at the under-voltage threshold, and full at the over-voltage threshold."""
    voltage_v = node["readings"]["cell_v"][index]
    empty_v = node["protection"]["cell_under_voltage"]["limit_v"]
    full_v = node["protection"]["cell_over_voltage"]["limit_v"]
    filled = round(_BAR_WIDTH * (voltage_v - empty_v) / (full_v - empty_v))
    filled = max(0, min(_BAR_WIDTH, filled))
    return Text.assemble(("━" * filled, _colour(node, voltage_v)), ("─" * (_BAR_WIDTH - filled), "dim"))


def _colour(node: dict[str, Any], voltage_v: float) -> str:
    under = node["protection"]["cell_under_voltage"]
    over = node["protection"]["cell_over_voltage"]
    if not under["limit_v"] <= voltage_v <= over["limit_v"]:
        return "red"
    if under["limit_v"] + under["hysteresis_v"] <= voltage_v <= over["limit_v"] - over["hysteresis_v"]:
        return "green"
    return "yellow"
