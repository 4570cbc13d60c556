"""This module builds patches that choose, at each call, between the real and the virtual implementation.

The choice depends on the calling thread, because threads in real time run beside the threads in virtual time.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from bmsnode.api.virtual_time.references import Replacement
from bmsnode.api.virtual_time.scheduler import Scheduler


class PatchedFunction:
    """This callable calls the virtual function for a thread in virtual time, and the real function otherwise.

    It is an object and not a function, because a function would become a method when a class holds it, as in
    `clock = time.monotonic`. The built-in functions that it replaces do not become methods.
    """

    # An object with slots has no `__dict__`, so `references.replace` leaves `_real` as it is.
    __slots__ = ("__name__", "_real", "_virtual")

    def __init__(self, real: Any, virtual: Callable[..., Any]) -> None:
        self.__name__ = real.__name__
        self._real = real
        self._virtual = virtual

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        scheduler = Scheduler.active
        if scheduler and scheduler.manages_current_thread():
            return self._virtual(scheduler, *arguments, **keywords)
        return self._real(*arguments, **keywords)


def function_patch(real: Any, virtual: Callable[..., Any]) -> Replacement:
    """Return the replacement that patches a function. `virtual` gets the scheduler before the caller's arguments."""
    return Replacement(real, PatchedFunction(real, virtual))


def patch_method(undo: ExitStack, owner: type, name: str, virtual: Callable[..., Any]) -> None:
    """Patch a method of the class `owner` for the thread whose turn it is, until `undo` is closed.

    `virtual` gets the scheduler and the real method, and then the instance and the caller's arguments.
    """
    real = getattr(owner, name)

    def patched_method(*arguments: Any, **keywords: Any) -> Any:
        scheduler = Scheduler.active
        if scheduler and scheduler.can_wait():
            return virtual(scheduler, real, *arguments, **keywords)
        return real(*arguments, **keywords)

    is_inherited = name not in vars(owner)
    if is_inherited:
        undo.callback(delattr, owner, name)
    else:
        undo.callback(setattr, owner, name, real)
    setattr(owner, name, patched_method)
