"""A battery on the CAN bus, without the battery.

The names in `__all__` and `bmsnode.ad7280a` are the public API; every other module is private.
They load on first use, because pytest imports this package in every run, for its plugin.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bmsnode.api.simulation import Simulation
    from bmsnode.errors import ExpectationError, InputError
    from bmsnode.firmware.readings import Readings
    from bmsnode.firmware.state import State

__version__ = "1.1.0"
__all__ = ["ExpectationError", "InputError", "Readings", "Simulation", "State"]

_HOMES = {
    "ExpectationError": "errors",
    "InputError": "errors",
    "Readings": "firmware.readings",
    "Simulation": "api.simulation",
    "State": "firmware.state",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bmsnode' has no attribute {name!r}")
    return getattr(import_module(f"bmsnode.{_HOMES[name]}"), name)
