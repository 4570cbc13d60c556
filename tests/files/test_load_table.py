"""A table that is played as a load gets a warning if it seems to hold something else."""

import pytest

from bmsnode.files.load_table import read_load


def load(write, *lines):
    return read_load(write("a.csv", "\n".join(lines)))


@pytest.mark.parametrize("heading", ["Current (A)", "Power (W)"])
@pytest.mark.parametrize(("value", "warns"), [(3, True), (-3, False)])
def test_a_load_under_which_the_voltage_falls_must_be_negative(write, heading, value, warns):
    table, warnings = load(write, f"Time (s),{heading},Voltage (V)", "0,0,4.18", f"1,{value},4.12", "2,0,4.17")
    assert ["the sign looks reversed" in warning for warning in warnings] == [True] * warns
    assert [list(column) for column in table.columns.values()] == [[0, 1, 2], [0, value, 0]]
    assert "Voltage" not in table.describe()


def test_a_damaged_column_of_voltages_does_not_stop_the_load(write):
    table, warnings = load(write, "Time (s),Current (A),Voltage (V)", "0,0,", "1,3,oops")
    assert (list(table.columns["current_a"]), warnings) == ([0, 3], [])


@pytest.mark.parametrize(
    ("heading", "step_s", "warns"), [("Capacity (Ah)", 600, True), ("Capacity (Ah)", 30, False), ("Note", 600, False)]
)
def test_a_cycler_s_rows_that_are_minutes_apart_may_be_a_summary(write, heading, step_s, warns):
    _, warnings = load(write, f"Test Time (s),Current (A),{heading}", "0,0,0", f"{step_s},-2,0.3", f"{2 * step_s},0,0")
    assert ["summary" in warning for warning in warnings] == [True] * warns


def test_play_shows_the_warning(cli, write):
    write("a.csv", "Time (s),Current (A),Voltage (V)\n0,0,4.18\n1,3,4.12\n2,0,4.17\n")
    output = cli("simulate", write("a.yaml", "steps: [{play: a.csv}]")).output
    assert "the sign looks reversed" in output
    assert "play a.csv: time from 'Time (s)', current from 'Current (A)'" in output
