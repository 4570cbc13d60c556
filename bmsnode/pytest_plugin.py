"""This pytest plugin provides the fixtures `bms`, `virtual_time` and `live_bms`, and the marker `bms`.

pytest loads the plugin in every run, also in projects that do not use bmsnode. The plugin therefore imports the rest
of bmsnode only when a test asks for a fixture, and it uses nothing that pytest 6 lacks.
"""

import threading
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from bmsnode.api.batteries import ConfigLayers
    from bmsnode.api.live import LiveNode
    from bmsnode.api.simulation import Simulation

# The report of a failed test shows this many of the battery's latest events.
EVENTS_SHOWN = 20
# This attribute of a test item holds the test's batteries, by the name of the fixture. pytest 6 has no `item.stash`.
_BATTERIES_ATTRIBUTE = "_bmsnode_nodes"


def pytest_configure(config: "pytest.Config") -> None:
    """Register the `bms` marker."""
    config.addinivalue_line("markers", "bms(config=None, **keys): configures the bms and live_bms fixtures")


@pytest.fixture
def bms(request: "pytest.FixtureRequest") -> "Simulation":
    """Provide a `bmsnode.Simulation`: a battery in virtual time.

    Time passes only while the test waits for the battery, as in `bms.run(1)` or `bms.bus().recv()`. Configure the
    battery with a marker, such as `@pytest.mark.bms(protocol="pylontech")` or `@pytest.mark.bms("pack.yaml")`.
    """
    from bmsnode.api.simulation import Simulation

    simulation = Simulation(_config_from_markers(request))
    # A second thread would race with the test for the clock, so it gets an error that names `virtual_time`.
    simulation._timeline.only_thread = threading.get_ident()
    _remember_for_report(request, "bms", simulation)
    return simulation


@pytest.fixture
def virtual_time(bms: "Simulation") -> Iterator[None]:
    """Run Python's clocks, threads and asyncio in the virtual time of the `bms` fixture.

    `time.sleep` and other waits advance the battery's time instead of taking real time. Every `can.Bus` that the
    test opens connects to the simulated bus, whichever interface it names.
    """
    with bms.virtual_time():
        yield


@pytest.fixture
def live_bms(request: "pytest.FixtureRequest") -> "Iterator[LiveNode]":
    """Provide a battery in real time, for a client in another process or on real threads.

    The battery has the methods of `bms`, and the same marker configures it. Unless the configuration names an
    `iface`, clients connect to a socketcand server at `live_bms.host` and `live_bms.port`.
    """
    from bmsnode.api.live import LiveNode

    battery = LiveNode(_config_from_markers(request))
    _remember_for_report(request, "live_bms", battery)
    yield battery
    battery.close()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    """Add the latest events of each battery to the report of a failed test."""
    outcome = yield
    report = outcome.get_result()
    if report.failed:
        batteries = vars(item).get(_BATTERIES_ATTRIBUTE, {})
        for fixture_name, battery in batteries.items():
            events = "\n".join(battery.events[-EVENTS_SHOWN:])
            report.sections.append((f"{fixture_name}: last events", events))
    if report.when == "teardown":
        # pytest keeps every item until the run ends, and that would keep every battery in memory.
        vars(item).pop(_BATTERIES_ATTRIBUTE, None)


def _remember_for_report(request: "pytest.FixtureRequest", fixture_name: str, battery: "Simulation | LiveNode") -> None:
    batteries = vars(request.node).setdefault(_BATTERIES_ATTRIBUTE, {})
    batteries[fixture_name] = battery


def _config_from_markers(request: "pytest.FixtureRequest") -> "ConfigLayers":
    """Collect the `bms` markers of a test as layers, with the module's marker lowest and the test's own on top.

    A path in a marker is relative to the test's file.
    """
    from bmsnode.api.batteries import ConfigLayers
    from bmsnode.sim.loader import document

    test_folder = _test_file(request).parent
    layers = ConfigLayers()
    innermost_first = list(request.node.iter_markers("bms"))
    for marker in reversed(innermost_first):
        keys = dict(marker.kwargs)
        config = keys.pop("config", None)
        for source in (*marker.args, config, keys):
            layers.append(document(source, test_folder))
    return layers


def _test_file(request: "pytest.FixtureRequest") -> Path:
    if hasattr(request, "path"):
        return request.path
    return Path(request.node.fspath)  # pytest 6 has no `request.path`.
