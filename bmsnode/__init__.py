"""A battery on the CAN bus, without the battery.

The names in `__all__` and the package `bmsnode.ad7280a` are the public API. Every other module is private.
Start with `Simulation`, which runs a battery in virtual time.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bmsnode.api.simulation import Simulation
    from bmsnode.errors import ExpectationError, InputError
    from bmsnode.firmware.readings import Readings
    from bmsnode.firmware.state import State

__version__ = "1.2.0"
__all__ = ["ExpectationError", "InputError", "Readings", "Simulation", "State"]

_MODULE_OF_PUBLIC_NAME = {
    "ExpectationError": "bmsnode.errors",
    "InputError": "bmsnode.errors",
    "Readings": "bmsnode.firmware.readings",
    "Simulation": "bmsnode.api.simulation",
    "State": "bmsnode.firmware.state",
}


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used.

    pytest imports this package for its plugin in every run, so importing the package itself must be fast.
    """
    if name not in _MODULE_OF_PUBLIC_NAME:
        raise AttributeError(f"module 'bmsnode' has no attribute {name!r}")
    module = import_module(_MODULE_OF_PUBLIC_NAME[name])
    return getattr(module, name)
