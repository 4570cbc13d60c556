"""The comparison of one output with the sent values, apart from any battery."""

import pytest

from bmsnode.protocols.dut import DutSettings
from bmsnode.rules.comparison import Expected, OutputComparison, Shown

SECOND_US = 1_000_000


def is_allowed(value, *, after_s=10, resolution=0.0, trouble=None, **options):
    """Show 40 rightly, send 20 from 10 s on, and return whether the value may be shown `after_s` later."""
    comparison = OutputComparison("charge_limit_a", DutSettings(), start_us=0, **options)
    for second in range(10 + after_s + 1):
        now_us = second * SECOND_US
        expected = Expected(40, 40, 40, resolution=0.1)
        if second >= 10:
            expected = Expected(20, 20, 20, resolution=0.1, **(trouble or {}))
        comparison.update(expected, now_us, now_us)
        if second == 1:
            comparison.observe(Shown(40, now_us, 0))
        if second == 10 + after_s:
            comparison.observe(Shown(value, now_us, resolution))
        comparison.end_tick(now_us, shows_a_value=True)
    return comparison.mismatch is None


def test_an_earlier_value_is_allowed_for_react_s_and_no_longer():
    assert is_allowed(40, after_s=3)
    assert is_allowed(31, after_s=3)
    assert not is_allowed(41, after_s=1)
    assert not is_allowed(40, after_s=4)


def test_both_resolutions_are_allowed_unless_the_output_has_a_tolerance():
    assert is_allowed(21.1, resolution=1)
    assert not is_allowed(21.2, resolution=1)
    assert is_allowed(25, tolerance=5)
    assert not is_allowed(20.1, resolution=1, tolerance=0)


@pytest.mark.parametrize(("option", "allowed", "wrong"), [("may_be_lower", 0, 21), ("may_be_higher", 90, 19)])
def test_a_one_sided_comparison_fails_only_the_other_side(option, allowed, wrong):
    assert is_allowed(allowed, **{option: True})
    assert not is_allowed(wrong, **{option: True})


def test_each_kind_of_trouble_allows_only_its_own_values():
    def allowed_in(**trouble):
        return [value for value in (0, 40, 99) if is_allowed(value, trouble=trouble)]

    assert allowed_in() == []
    assert allowed_in(is_disturbed=True) == [40]
    assert allowed_in(is_overdue=True) == [0]
    assert allowed_in(is_absent=True) == [0, 40, 99]
