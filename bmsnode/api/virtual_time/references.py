"""Replaces an object wherever a name holds it: `from time import sleep` has made a name of its own."""

import gc
from collections.abc import Sequence
from types import CellType, FunctionType, ModuleType
from typing import Any

# These packages keep real time, in their clocks and in the threads that they start.
TEST_RUNNER = ("_pytest", "pluggy", "execnet", "xdist", "pytest_timeout", "pytest_rerunfailures")
# The rest are where the real things come from.
_SPARED = (*TEST_RUNNER, "bmsnode", "_thread", "_queue")


def replace(pairs: Sequence[tuple[Any, Any]]) -> None:
    """In modules, classes, instances, closures and default arguments."""
    new_of = {id(old): new for old, new in pairs}
    holders = gc.get_referrers(*(old for old, _ in pairs))
    unowned = []  # dictionaries and tuples that may belong to a class or a function
    for holder in holders:
        kind = type(holder)
        if kind is CellType:
            holder.cell_contents = new_of[id(holder.cell_contents)]
        elif kind is tuple or (kind is dict and "__spec__" not in holder):
            unowned.append(holder)
        elif kind is dict:
            if str(holder.get("__name__")).partition(".")[0] not in _SPARED:
                holder.update(_changes(holder, new_of))
        elif kind.__dictoffset__ and not issubclass(kind, type | ModuleType | FunctionType):
            names = object.__getattribute__(holder, "__dict__")
            names.update(_changes(names, new_of))
    # Each further object makes the search slower, so it is only for those that can have such an owner.
    ours = {id(pair) for pair in pairs}
    owned = [held for held in unowned if ("__module__" in held if type(held) is dict else id(held) not in ours)]
    for owner in gc.get_referrers(*owned) if owned else ():
        if issubclass(type(owner), type):  # its dictionary is cached, so only setattr will do
            for name, new in _changes(dict(vars(owner)), new_of).items():
                type.__setattr__(owner, name, new)
        elif type(owner) is FunctionType and owner.__defaults__:
            owner.__defaults__ = tuple(new_of.get(id(value), value) for value in owner.__defaults__)
    for holder in unowned:
        if type(holder) is dict and holder is not new_of:
            holder.update(_changes(holder, new_of))


def _changes(names: dict[Any, Any], new_of: dict[int, Any]) -> dict[Any, Any]:
    return {name: new_of[id(value)] for name, value in list(names.items()) if id(value) in new_of}
