"""The two ways in which a stand-in takes the place of the real thing."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from bmsnode.api.virtual_time.scheduler import Scheduler


class Either:
    """Calls the virtual function or the real one. It is no function, so that a class does not make a method of it."""

    __slots__ = ("__name__", "_real", "_virtual")

    def __init__(self, real: Any, virtual: Callable[..., Any]) -> None:
        self.__name__ = real.__name__
        self._real = real
        self._virtual = virtual

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        scheduler = Scheduler.active
        if scheduler and scheduler.has_caller():
            return self._virtual(scheduler, *arguments, **keywords)
        return self._real(*arguments, **keywords)


def pair(real: Any, virtual: Callable[..., Any]) -> tuple[Any, Either]:
    """Return a function and its stand-in, for `references.replace`. `virtual` is given the scheduler first."""
    return real, Either(real, virtual)


def patch_method(undo: ExitStack, owner: type, name: str, virtual: Callable[..., Any]) -> None:
    """Replace a method for the thread whose turn it is. `virtual` is given the scheduler and the real method first."""
    real = getattr(owner, name)

    def method(*arguments: Any, **keywords: Any) -> Any:
        scheduler = Scheduler.active
        if scheduler and scheduler.can_wait():
            return virtual(scheduler, real, *arguments, **keywords)
        return real(*arguments, **keywords)

    if name in vars(owner):
        undo.callback(setattr, owner, name, real)
    else:
        undo.callback(delattr, owner, name)
    setattr(owner, name, method)
