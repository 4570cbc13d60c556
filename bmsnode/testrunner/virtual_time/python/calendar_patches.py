"""These patches make the date, the time of day and `time.clock_gettime` follow the battery's clock.

A program may build a time-out on any of them. They read the system's clock in C, where the patch of `time.time` has no
effect. The patches of `datetime` are never undone, so they suit only a process that belongs to the program.
"""

import ctypes
import datetime
import gc
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from bmsnode.api.virtual_time.patching import function_patch
from bmsnode.api.virtual_time.references import Replacement
from bmsnode.api.virtual_time.scheduler import Scheduler

# `references` never patches a name in a module of bmsnode, so these stay real. `time.time` is patched.
_REAL_LOCALTIME = time.localtime
_REAL_STRFTIME = time.strftime
_REAL_ASCTIME = time.asctime

# This table gives the function of `time` that does the job of each clock. A platform has only some of the clocks.
_FUNCTION_OF_CLOCK = {
    "CLOCK_REALTIME": "time",
    "CLOCK_TAI": "time",
    "CLOCK_MONOTONIC": "monotonic",
    "CLOCK_MONOTONIC_RAW": "monotonic",
    "CLOCK_BOOTTIME": "monotonic",
    "CLOCK_UPTIME_RAW": "monotonic",
}
_FUNCTION_OF_CLOCK_ID = {getattr(time, name): read for name, read in _FUNCTION_OF_CLOCK.items() if hasattr(time, name)}


def function_patches() -> list[Replacement]:
    """Return the patches for the functions of `time` that read a clock by themselves."""
    return [
        function_patch(time.localtime, partial(_convert_seconds, time.localtime)),
        function_patch(time.gmtime, partial(_convert_seconds, time.gmtime)),
        function_patch(time.ctime, partial(_convert_seconds, time.ctime)),
        function_patch(time.asctime, _asctime),
        function_patch(time.strftime, _strftime),
        function_patch(time.clock_gettime, partial(_clock_gettime, time.clock_gettime, "")),
        function_patch(time.clock_gettime_ns, partial(_clock_gettime, time.clock_gettime_ns, "_ns")),
    ]


def patch_datetime() -> None:
    """Patch the classes of `datetime` in place. With a subclass instead, `isinstance` and `pickle` would change."""
    _set_class_method(datetime.date, "today", _today)
    _set_class_method(datetime.datetime, "now", _now)
    _set_class_method(datetime.datetime, "utcnow", _utcnow)


def _set_class_method(owner: type, name: str, function: Callable[..., Any]) -> None:
    """Set a class method of a built-in class, which `setattr` refuses to do."""
    [attributes] = gc.get_referents(vars(owner))  # `vars` returns only a read-only view of this dictionary.
    attributes[name] = classmethod(function)
    ctypes.pythonapi.PyType_Modified(ctypes.py_object(owner))  # Python caches the attributes of a class.


def _today(cls: type[datetime.date]) -> datetime.date:
    return cls.fromtimestamp(time.time())


def _now(cls: type[datetime.datetime], tz: datetime.tzinfo | None = None) -> datetime.datetime:
    return cls.fromtimestamp(time.time(), tz)


def _utcnow(cls: type[datetime.datetime]) -> datetime.datetime:
    return cls.fromtimestamp(time.time(), datetime.UTC).replace(tzinfo=None)


def _convert_seconds(real_function: Callable[[float], Any], _: Scheduler, seconds: float | None = None) -> Any:
    if seconds is None:
        seconds = time.time()
    return real_function(seconds)


def _asctime(_: Scheduler, moment: Any = None) -> str:
    return _REAL_ASCTIME(moment or _REAL_LOCALTIME(time.time()))


def _strftime(_: Scheduler, pattern: str, moment: Any = None) -> str:
    return _REAL_STRFTIME(pattern, moment or _REAL_LOCALTIME(time.time()))


def _clock_gettime(real_function: Callable[[int], Any], suffix: str, _: Scheduler, clock_id: int) -> Any:
    if clock_id not in _FUNCTION_OF_CLOCK_ID:  # The clock counts CPU time.
        return real_function(clock_id)
    return getattr(time, _FUNCTION_OF_CLOCK_ID[clock_id] + suffix)()
