import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsnode import InputError, Simulation
from bmsnode.expression import EVALUATION_ERRORS, Expression
from tests.properties import seeded
from tests.support import after, started

READINGS = after(started(), {"cell.2.voltage_v": 3.75, "current_a": -20})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("cell_v[n + 1] * 1000", 3750),
        ("cell_v[fault_cell]", 3.75),
        ("state == FAULT_OV and not charge_enabled", True),
        ("fault.cell_over_voltage << 3 | 1", 9),
        ("1 if -30 < current_a < 0 else 2", 1),
        ("max(abs(current_a), 3) + round(2.5) + round(1.26, 1) + 2 ** 3", 31.3),
        ("~faulted & 0xFF ^ 7 // 2 % 2", 0xFF),
        (7, 7),
    ],
)
def test_an_expression_gives_its_value(text, value):
    assert Expression(text, {"n": 1}).evaluate(READINGS) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("soc_procent", "did you mean 'soc_percent'"),
        ("fault.over_temp", "did you mean 'over_temperature'"),
        ("cell_v[0]", "count from 1"),
        ("cell_v", "say which"),
        ("state = IDLE", "compare with =="),
        ("state == IDLE or CHARGING", "write state == CHARGING"),
        ("not IDLE", "write state == IDLE"),
        ("state != faulted", "true or false by itself"),
        ("print(1)", "unknown function"),
        ("state.name", "not allowed"),
        ("fault.__class__", "unknown fault"),
        ("'a' * 9", "not allowed"),
        ("[x for x in cell_v]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("min(1)", "cannot take"),
        ("1 is 1", "not allowed"),
        ("-" * 500 + "1", "100 levels"),
        ("1+" * 2000 + "1", "longer than"),
        (None, "expected a number"),
    ],
)
def test_an_invalid_expression_is_refused_when_it_is_compiled(text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        Expression(text)


@pytest.mark.parametrize("text", ["9 ** 9 ** 9 ** 9", "1 << 99999999999", "1 << (1 << 60)"])
def test_a_result_cannot_explode(text):
    with pytest.raises(OverflowError):
        Expression(text).evaluate(READINGS)


def test_rounding_to_absurd_places_is_bounded():
    assert Expression("round(5, -999999999999)").evaluate(READINGS) == 0


WORDS = "cell_v fault state current_a cells min round abs if else not and 0 1 2.5 99999 1j"
WORDS += " . , ( ) [ ] + - * ** / % << & ~ < : '"


@seeded(1500)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=9).map(" ".join) | st.text(max_size=12))
def test_any_text_is_refused_or_gives_a_number(text):
    try:
        expression = Expression(text)
    except InputError:
        return
    try:
        value = expression.evaluate(READINGS)
    except EVALUATION_ERRORS:
        return
    assert isinstance(value, int | float)


def test_a_flat_sum_is_not_nested():
    sim = Simulation({"protocol": "tabos", "pack": {"cells": 120}})
    sim.run_until("abs(" + " + ".join(f"cell_v[{n}]" for n in range(1, 121)) + " - voltage_v) < 0.001", 0)
    for text in ("+".join("1" * 400), f"cell_v[{'+'.join('0' * 290)}] > x"):
        with pytest.raises(InputError):
            sim.run_until(text, 0)
