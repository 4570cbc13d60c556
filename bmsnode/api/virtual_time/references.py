"""This module replaces an object wherever a name refers to it.

Setting `time.sleep` alone is not enough, because `from time import sleep` has made a second name for the function.
So `replace` asks the garbage collector which objects refer to the old object, and changes each of these holders:

- A closure's cell, a module, an instance and a plain dictionary are changed directly.
- A class holds its attributes in a dictionary, and a function holds its default arguments in a tuple. Both must be
  changed through their owner, which a second search finds.

A reference in a list, in a slot or in a local variable stays as it is.
"""

import gc
from collections.abc import Sequence
from types import CellType, FunctionType, ModuleType
from typing import Any, NamedTuple

# These packages run the tests. Their clocks and the threads that they start stay in real time.
PYTEST_PACKAGES = ("_pytest", "pluggy", "execnet", "xdist", "pytest_timeout", "pytest_rerunfailures")
# The modules of these packages are never changed. The patches get the real objects from the last three.
_UNPATCHED_PACKAGES = (*PYTEST_PACKAGES, "bmsnode", "_thread", "_queue")

# This dictionary gives the new object for the `id` of each old object.
_NewById = dict[int, Any]


class Replacement(NamedTuple):
    """A replacement names an object, and the object that takes its place."""

    old: Any
    new: Any

    def inverse(self) -> "Replacement":
        """Return the replacement that puts the old object back."""
        return Replacement(old=self.new, new=self.old)


def top_level_package(module_name: str) -> str:
    """Return the first part of a module's name, such as `asyncio` for `asyncio.tasks`."""
    package, _, _ = module_name.partition(".")
    return package


def replace(replacements: Sequence[Replacement]) -> None:
    """Make the replacements in all modules, classes, instances, closures and default arguments."""
    new_by_id = {id(replacement.old): replacement.new for replacement in replacements}
    old_objects = [replacement.old for replacement in replacements]

    dictionaries = []
    tuples = []
    # The holders are arbitrary objects. `type(...)` is used on them, because `isinstance` could run their code.
    for holder in gc.get_referrers(*old_objects):
        holder_type = type(holder)
        if holder_type is CellType:
            holder.cell_contents = new_by_id[id(holder.cell_contents)]
        elif holder_type is tuple:
            tuples.append(holder)
        elif holder_type is dict and "__spec__" in holder:
            _replace_in_module(holder, new_by_id)
        elif holder_type is dict:
            dictionaries.append(holder)
        elif _is_ordinary_class(holder_type):
            _replace_in_dictionary(object.__getattribute__(holder, "__dict__"), new_by_id)

    # Each further object makes the second search slower, so it skips the dictionaries that no class can own.
    class_dictionaries = [dictionary for dictionary in dictionaries if "__module__" in dictionary]
    _replace_through_owners([*class_dictionaries, *tuples], new_by_id)

    for dictionary in dictionaries:
        if dictionary is not new_by_id:
            _replace_in_dictionary(dictionary, new_by_id)


def _is_ordinary_class(holder_type: type) -> bool:
    """Return whether the instances of a type have a `__dict__`, and are not classes, modules or functions."""
    has_dictionary = bool(holder_type.__dictoffset__)
    return has_dictionary and not issubclass(holder_type, type | ModuleType | FunctionType)


def _replace_in_module(module_globals: dict[str, Any], new_by_id: _NewById) -> None:
    package = top_level_package(str(module_globals.get("__name__")))
    if package not in _UNPATCHED_PACKAGES:
        _replace_in_dictionary(module_globals, new_by_id)


def _replace_in_dictionary(dictionary: dict[Any, Any], new_by_id: _NewById) -> None:
    dictionary.update(_changed_entries(dictionary, new_by_id))


def _replace_through_owners(holders: list[Any], new_by_id: _NewById) -> None:
    """Change the attributes of the classes, and the defaults of the functions, that own these holders."""
    if not holders:
        return
    for owner in gc.get_referrers(*holders):
        if issubclass(type(owner), type):
            # Python caches the attributes of a class, and does not notice a direct change of its dictionary.
            for name, new in _changed_entries(dict(vars(owner)), new_by_id).items():
                type.__setattr__(owner, name, new)
        elif type(owner) is FunctionType and owner.__defaults__:
            owner.__defaults__ = tuple(new_by_id.get(id(default), default) for default in owner.__defaults__)


def _changed_entries(dictionary: dict[Any, Any], new_by_id: _NewById) -> dict[Any, Any]:
    """Return the new value for each key whose value must be replaced."""
    entries = list(dictionary.items())  # Another thread may change the dictionary meanwhile.
    return {key: new_by_id[id(value)] for key, value in entries if id(value) in new_by_id}
