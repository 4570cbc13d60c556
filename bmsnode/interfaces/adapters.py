"""What each python-can backend must be told, so that it runs at the bit rates asked for or not at all."""

import inspect
import re
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import can
from can.interfaces import BACKENDS
from can.typechecking import BitTimingDict, BitTimingFdDict

from bmsnode.errors import InputError, describe_unknown

_SAMPLE_PERCENT, _FD_SAMPLE_PERCENT = 87.5, 80.0
_FD_CLOCK_HZ = 80_000_000
_NEAR = 0.001  # 83,333 is the rate that a list calls 83,300
_TIMING_KEYS = {*BitTimingDict.__annotations__, *BitTimingFdDict.__annotations__}
_FLAGS = {"interface": "--iface", "channel": "--iface", "bitrate": "--bitrate", "data_bitrate": "--data-bitrate"}


class Adapter(NamedTuple):
    data_rate: str | None = None  # the argument that gives it; "" where it has no meaning; None: no CAN FD
    bitrates: tuple[int, ...] = ()  # if it takes only some by number
    clock_hz: int = 0  # for a BitTiming, to reach the others
    data_bitrates: tuple[int, ...] = ()
    cautions: Mapping[int, str] = {}  # for each bit rate that may not be what it seems, what the user must know


def _kbit(*rates: float) -> tuple[int, ...]:
    return tuple(round(rate * 1000) for rate in rates)


_SLCAN_S7 = {
    750_000: (
        "python-can asks for 750000 bit/s with the command S7, which is 800000 bit/s on most slcan adapters; "
        "check your adapter's manual"
    ),
    800_000: (
        "most slcan adapters run at 800000 bit/s on the command S7, which python-can sends for --bitrate 750000; "
        "check your adapter's manual"
    ),
}
_NO_WIRE = Adapter("")
_CLASSIC_ONLY = "canalystii cantact gs_usb iscan neousys nican robotell seeedstudio serial systec usb2can"
_ADAPTERS = {
    "pcan": Adapter("timing", _kbit(5, 10, 20, 33, 47, 50, 83, 95, 100, 125, 250, 500, 800, 1000), 8_000_000),
    "kvaser": Adapter("timing", _kbit(10, 50, 62, 83, 100, 125, 250, 500, 1000), 16_000_000),
    "vector": Adapter("timing"),
    # It has a command for other rates, but common firmware ignores that.
    "slcan": Adapter(
        "timing",
        bitrates=_kbit(10, 20, 50, 83.3, 100, 125, 250, 500, 750, 1000),
        data_bitrates=_kbit(2000, 5000),
        cautions=_SLCAN_S7,
    ),
    "nixnet": Adapter("fd_bitrate"),
    "virtual": _NO_WIRE,
    "socketcand": _NO_WIRE,
    "udp_multicast": _NO_WIRE,
    **dict.fromkeys(_CLASSIC_ONLY.split(), Adapter()),
}
_ANY_OTHER = Adapter("data_bitrate")


def arguments(
    backend: str, bitrate: int, data_bitrate: int | None, sends_fd: bool, options: Mapping[str, Any]
) -> dict[str, Any]:
    """For `can.Bus`, or InputError. The user's `options` go on top."""
    if backend not in can.VALID_INTERFACES:
        raise InputError(describe_unknown("python-can backend", backend, can.VALID_INTERFACES))
    _check_options(backend, options)
    adapter, fd = _ADAPTERS.get(backend, _ANY_OTHER), sends_fd or data_bitrate is not None
    if fd and adapter.data_rate is None:
        remedy = "use SocketCAN or another adapter" if sends_fd else "leave out --data-bitrate"
        raise InputError(f"python-can's {backend} backend has no CAN FD; {remedy}")
    chosen: dict[str, Any] = {"bitrate": bitrate, "fd": True} if fd else {"bitrate": bitrate}
    if "f_clock" in options or "f_clock_mhz" in options:
        pass  # the user gives the timing in full
    elif fd and adapter.data_rate:
        chosen |= _fd_rates(adapter, bitrate, data_bitrate)
    elif adapter.bitrates and bitrate not in adapter.bitrates:
        chosen |= _unlisted_rate(adapter, bitrate)
    return chosen | dict(options)


def caution(backend: str, chosen: Mapping[str, Any]) -> str | None:
    """Return a warning if the `chosen` arguments may give another bit rate than the one that they name."""
    if "f_clock" in chosen:  # the user gives the timing in full
        return None
    return _ADAPTERS.get(backend, _ANY_OTHER).cautions.get(chosen["bitrate"])


def _fd_rates(adapter: Adapter, bitrate: int, data_bitrate: int | None) -> dict[str, Any]:
    if data_bitrate is None:
        raise InputError("the protocol uses CAN FD; give the bus's data rate, as in --data-bitrate 2000000")
    if data_bitrate < bitrate:
        raise InputError(f"--data-bitrate must be at least the bit rate, {bitrate}")
    if adapter.data_rate != "timing":
        return {str(adapter.data_rate): data_bitrate}
    if adapter.data_bitrates:
        _check_bitrate(adapter, bitrate)
        _check_listed("--data-bitrate", data_bitrate, adapter.data_bitrates)
    try:
        timing = can.BitTimingFd.from_sample_point(
            _FD_CLOCK_HZ, bitrate, _FD_SAMPLE_PERCENT, data_bitrate, _FD_SAMPLE_PERCENT
        )
    except ValueError:
        raise InputError(f"its clock cannot make {bitrate} and {data_bitrate} bit/s; check the bit rates") from None
    return {"timing": timing}


def _unlisted_rate(adapter: Adapter, bitrate: int) -> dict[str, Any]:
    if adapter.clock_hz:
        try:
            return {"timing": can.BitTiming.from_sample_point(adapter.clock_hz, bitrate, _SAMPLE_PERCENT)}
        except ValueError:
            raise InputError(f"its clock cannot make {bitrate} bit/s; check --bitrate") from None
    listed = next((rate for rate in adapter.bitrates if abs(rate / bitrate - 1) < _NEAR), bitrate)
    _check_bitrate(adapter, listed)
    return {"bitrate": listed}


def _check_bitrate(adapter: Adapter, bitrate: int) -> None:
    if bitrate in adapter.cautions and bitrate not in adapter.bitrates:
        raise InputError(f"it cannot do --bitrate {bitrate} by that number: {adapter.cautions[bitrate]}")
    _check_listed("--bitrate", bitrate, adapter.bitrates)


def _check_listed(flag: str, rate: int, rates: tuple[int, ...]) -> None:
    if rate not in rates:
        raise InputError(f"it cannot do {flag} {rate}; use one of {', '.join(map(str, rates))}")


def _check_options(backend: str, options: Mapping[str, Any]) -> None:
    """Every backend takes any keyword in silence, so a misspelt one is found by its absence from the source."""
    for key in options:
        if key in _FLAGS:
            raise InputError(f"--bus-option {key}: use {_FLAGS[key]}")
        if key not in _TIMING_KEYS:
            module, name = BACKENDS[backend]
            with suppress(ImportError, AttributeError, OSError, TypeError):  # opening it will say what is missing
                kind = getattr(import_module(module), name)
                source = inspect.getsource(inspect.getmodule(kind) or kind) + inspect.getsource(can.Bus)
                if not re.search(rf"\b{re.escape(key)}\b", source):
                    raise InputError(
                        f"--bus-option: {describe_unknown('option', key, inspect.signature(kind).parameters)}"
                    )
