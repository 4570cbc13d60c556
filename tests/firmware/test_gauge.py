import pytest

from tests.support import after, started

SMALL = {"protocol": "tabos", "protection": {"over_current": {"limit_a": 500}}}


def test_counts_charge_cycles_and_times():
    readings = after(started(SMALL, cells=4), {"soh_percent": 80, "current_a": -40}, 360)
    assert (readings.soc_percent, readings.cycles) == pytest.approx((50, 0.08))
    assert (readings.capacity_ah, readings.remaining_ah) == pytest.approx((40, 20))
    assert (readings.time_to_empty_min, readings.time_to_full_min) == pytest.approx((30, 0))


def with_wrong_soc(soc_percent, true_percent):
    """Return a simulation whose gauge starts at `soc_percent`, while its cells are at `true_percent`."""
    sim = started(SMALL, cells=4, soc_percent=soc_percent)
    sim.set({f"cell.{n}.soc_percent": true_percent for n in range(1, 5)})
    return sim


def test_a_rest_corrects_the_soc_where_the_curve_is_steep_and_never_on_the_plateau():
    assert after(with_wrong_soc(30, 3), {}, 1000).soc_percent == pytest.approx(3, abs=2)
    assert after(with_wrong_soc(30, 60), {}, 1000).soc_percent == 30


def test_full_and_empty_correct_the_soc():
    assert after(with_wrong_soc(60, 98), {"current_a": 20, "charger_voltage_v": 14.2}, 900).soc_percent == 100
    sim = with_wrong_soc(60, 6)
    sim.set({"current_a": -25})
    sim.run_until("faulted", 900)
    assert sim.readings.soc_percent < 3


@pytest.mark.parametrize(("volts", "current_a"), [(3.65, 1), (2.5, -1)])
def test_one_wrong_cell_does_not_move_the_soc(volts, current_a):
    readings = after(started(SMALL, cells=4), {"cell.2.voltage_v": volts, "current_a": current_a}, 10)
    assert readings.soc_percent == pytest.approx(60, abs=0.1)
