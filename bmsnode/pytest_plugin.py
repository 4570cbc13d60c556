"""The fixtures. pytest loads this in every run, so it imports nothing until asked.

It must also load in the old pytest of an unrelated project, so it uses nothing that pytest 6 lacks.
"""

import threading
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from bmsnode.api.live import LiveNode
    from bmsnode.api.simulation import Simulation

EVENTS_SHOWN = 20
_NODES = "_bmsnode_nodes"  # the attribute of a test item that holds its batteries, by the name of the fixture


def pytest_configure(config: "pytest.Config") -> None:
    config.addinivalue_line("markers", "bms(config=None, **keys): configures the bms and live_bms fixtures")


@pytest.fixture
def bms(request: "pytest.FixtureRequest") -> "Simulation":
    """A battery in virtual time."""
    from bmsnode.api.simulation import Simulation

    simulation = Simulation(_config(request))
    simulation._timeline.only_thread = threading.get_ident()
    vars(request.node).setdefault(_NODES, {})["bms"] = simulation
    return simulation


@pytest.fixture
def virtual_time(bms: "Simulation") -> Iterator[None]:
    """Python's clocks, threads and asyncio follow `bms`, and any `can.Bus` joins its bus."""
    with bms.virtual_time():
        yield


@pytest.fixture
def live_bms(request: "pytest.FixtureRequest") -> "Iterator[LiveNode]":
    """A battery in real time, for threaded clients or another process."""
    from bmsnode.api.live import LiveNode

    node = LiveNode(_config(request))
    vars(request.node).setdefault(_NODES, {})["live_bms"] = node
    yield node
    node.close()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report = (yield).get_result()
    if report.failed:
        for name, node in vars(item).get(_NODES, {}).items():
            report.sections.append((f"{name}: last events", "\n".join(node.events[-EVENTS_SHOWN:])))
    if report.when == "teardown":
        vars(item).pop(_NODES, None)


def _config(request: "pytest.FixtureRequest") -> Any:
    """Every marker, from the module's to the test's own, as layers. A path is relative to the test's file."""
    from bmsnode.api.batteries import ConfigLayers
    from bmsnode.sim.loader import document

    test_file = request.path if hasattr(request, "path") else Path(request.node.fspath)
    layers = ConfigLayers()
    for marker in reversed(list(request.node.iter_markers("bms"))):
        keys = dict(marker.kwargs)
        for source in (*marker.args, keys.pop("config", None), keys):
            layers.append(document(source if isinstance(source, dict | None) else test_file.parent / source))
    return layers
