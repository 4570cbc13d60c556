"""Tests `sim.outputs`, `device.set` and the outputs in expressions."""

import pytest

from bmsnode import ExpectationError, InputError, Simulation


def test_an_expression_sees_a_callable_after_its_scale_and_offset():
    sim = Simulation({"device": {"outputs": {"temperature_max_c": {"scale": 0.1, "offset": -273.15}}}})
    sim.outputs["temperature_max_c"] = lambda: 2981.5
    assert sim.run_until("output.temperature_max_c == 25 and output_age_s.temperature_max_c == 0", within_s=1) < 1


def test_the_callable_of_a_pattern_gets_the_number_of_the_cell():
    sim = Simulation()
    sim.outputs["cell_v[n]"] = lambda n: 3 + n / 100
    sim.outputs["cell_v[2]"] = lambda: 4
    assert sim.run_until("output.cell_v[1] == 3.01 and output.cell_v[2] == 4", within_s=1) < 1


def test_callables_survive_a_scenario_that_replaces_the_batteries(tmp_path):
    scenario = tmp_path / "small.yaml"
    scenario.write_text("config: {pack: {cells: 4}}\nsteps:\n- expect: output.cells == 4\n  within_s: 1\n")
    sim = Simulation()
    sim.outputs["cells"] = lambda: sim.readings.cells
    sim.play(scenario)
    assert sim.readings.cells == 4


def test_a_failure_shows_the_exception_of_a_callable():
    sim = Simulation()
    sim.outputs["soc_percent"] = lambda: {}["soc"]
    with pytest.raises(ExpectationError, match="its callable raised KeyError: 'soc'"):
        sim.run_until("output.soc_percent > 0", within_s=1)


def test_a_callable_can_be_the_current_of_the_dut():
    sim = Simulation({"device": {"set": {"current_a": "-output.amps"}}})
    sim.outputs["amps"] = lambda: 12
    sim.run(1)
    assert sim.readings.current_a == pytest.approx(-12, abs=0.2)


@pytest.mark.parametrize(
    ("name", "suggestion"),
    [("soc", "soc_percent"), ("votlage_v", "voltage_v"), ("fault.overtemperature", "fault.over_temperature")],
)
def test_a_misspelt_reading_is_refused(name, suggestion):
    with pytest.raises(InputError, match=f"did you mean '{suggestion}'"):
        Simulation().outputs[name] = lambda: 1
    with pytest.raises(InputError, match=f"did you mean '{suggestion}'"):
        Simulation({"device": {"outputs": {name: {}}}})


def test_a_callable_that_never_works_is_the_callers_mistake(tmp_path):
    scenario = tmp_path / "soc.yaml"
    scenario.write_text("steps: [{expect: output.soc_percent > 0, within_s: 1}]")
    sim = Simulation()
    sim.outputs["soc_percent"] = lambda: sim.no_such_attribute
    with pytest.raises(InputError, match="has never given a value: its callable raised AttributeError"):
        sim.play(scenario)
