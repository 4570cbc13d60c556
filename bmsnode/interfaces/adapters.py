"""This module chooses the arguments for a python-can backend, so that an adapter runs at the requested bit rates.

The backends take bit rates in different ways, and most of them ignore an argument that they do not know. An adapter
could then run at the wrong bit rate with no error. The table `_ADAPTERS` says what each backend accepts, and a request
that a backend cannot meet is refused.
"""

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

_SAMPLE_POINT_PERCENT = 87.5
_FD_SAMPLE_POINT_PERCENT = 80.0
_FD_CLOCK_HZ = 80_000_000
_SAME_RATE_TOLERANCE = 0.001  # A backend may list 83,333 bit/s as 83,300.
_TIMING_KEYS = {*BitTimingDict.__annotations__, *BitTimingFdDict.__annotations__}
# These arguments of python-can have their own flags, so --bus-option may not give them.
_FLAGS = {"interface": "--iface", "channel": "--iface", "bitrate": "--bitrate", "data_bitrate": "--data-bitrate"}


class Adapter(NamedTuple):
    """The bit rates that one python-can backend accepts, and the way in which the backend takes them."""

    # This argument gives the bit rate of CAN FD's data phase. None means that the backend has no CAN FD.
    # An empty string means that the backend has no wire, so that bit rates have no meaning.
    data_rate_argument: str | None = None
    # The backend takes only these bit rates as numbers. An empty tuple means any bit rate.
    bitrates: tuple[int, ...] = ()
    # With the controller's clock, a BitTiming can make the other bit rates. Zero means that this is not possible.
    clock_hz: int = 0
    # The backend takes only these bit rates for the data phase. An empty tuple means any bit rate.
    data_bitrates: tuple[int, ...] = ()
    # Each of these bit rates may not be what it seems. The text tells the user why.
    cautions: Mapping[int, str] = {}


def _from_kbit(*rates_kbit: float) -> tuple[int, ...]:
    return tuple(round(rate_kbit * 1000) for rate_kbit in rates_kbit)


_SLCAN_S7_CAUTIONS = {
    750_000: (
        "python-can asks for 750000 bit/s with the command S7, which is 800000 bit/s on most slcan adapters; "
        "check your adapter's manual"
    ),
    800_000: (
        "most slcan adapters run at 800000 bit/s on the command S7, which python-can sends for --bitrate 750000; "
        "check your adapter's manual"
    ),
}
_NO_WIRE = Adapter(data_rate_argument="")
_BACKENDS_WITHOUT_FD = "canalystii cantact gs_usb iscan neousys nican robotell seeedstudio serial systec usb2can"
_ADAPTERS = {
    "pcan": Adapter(
        data_rate_argument="timing",
        bitrates=_from_kbit(5, 10, 20, 33, 47, 50, 83, 95, 100, 125, 250, 500, 800, 1000),
        clock_hz=8_000_000,
    ),
    "kvaser": Adapter(
        data_rate_argument="timing",
        bitrates=_from_kbit(10, 50, 62, 83, 100, 125, 250, 500, 1000),
        clock_hz=16_000_000,
    ),
    "vector": Adapter(data_rate_argument="timing"),
    # slcan has a command for other bit rates, but common firmware ignores that command.
    "slcan": Adapter(
        data_rate_argument="timing",
        bitrates=_from_kbit(10, 20, 50, 83.3, 100, 125, 250, 500, 750, 1000),
        data_bitrates=_from_kbit(2000, 5000),
        cautions=_SLCAN_S7_CAUTIONS,
    ),
    "nixnet": Adapter(data_rate_argument="fd_bitrate"),
    "virtual": _NO_WIRE,
    "socketcand": _NO_WIRE,
    "udp_multicast": _NO_WIRE,
    **dict.fromkeys(_BACKENDS_WITHOUT_FD.split(), Adapter(data_rate_argument=None)),
}
_ANY_OTHER = Adapter(data_rate_argument="data_bitrate")


def arguments(
    backend: str, bitrate: int, data_bitrate: int | None, sends_fd: bool, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the keyword arguments for `can.Bus`, or raise InputError if the backend cannot meet the request.

    `options` holds the user's --bus-option values, which override the chosen arguments.
    """
    if backend not in can.VALID_INTERFACES:
        raise InputError(describe_unknown("python-can backend", backend, can.VALID_INTERFACES))
    _check_options(backend, options)
    adapter = _ADAPTERS.get(backend, _ANY_OTHER)

    chosen: dict[str, Any] = {"bitrate": bitrate}
    needs_fd = sends_fd or data_bitrate is not None
    if needs_fd:
        _check_has_fd(backend, adapter, sends_fd)
        chosen["fd"] = True

    user_gives_timing = "f_clock" in options or "f_clock_mhz" in options
    if not user_gives_timing:
        if needs_fd and adapter.data_rate_argument:
            chosen |= _fd_arguments(adapter, bitrate, data_bitrate)
        elif adapter.bitrates and bitrate not in adapter.bitrates:
            chosen |= _unlisted_rate_arguments(adapter, bitrate)
    return chosen | dict(options)


def caution(backend: str, chosen: Mapping[str, Any]) -> str | None:
    """Return a warning if the `chosen` arguments may give another bit rate than the bit rate that they name."""
    user_gives_timing = "f_clock" in chosen
    if user_gives_timing:
        return None
    return _ADAPTERS.get(backend, _ANY_OTHER).cautions.get(chosen["bitrate"])


def _check_has_fd(backend: str, adapter: Adapter, sends_fd: bool) -> None:
    if adapter.data_rate_argument is not None:
        return
    problem = f"python-can's {backend} backend has no CAN FD"
    if sends_fd:
        raise InputError(f"{problem}; use SocketCAN or another adapter")
    raise InputError(f"{problem}; leave out --data-bitrate")


def _fd_arguments(adapter: Adapter, bitrate: int, data_bitrate: int | None) -> dict[str, Any]:
    """Return the arguments that set the bit rates of a CAN FD bus."""
    if data_bitrate is None:
        raise InputError("the protocol uses CAN FD; give the bus's data rate, as in --data-bitrate 2000000")
    if data_bitrate < bitrate:
        raise InputError(f"--data-bitrate must be at least the bit rate, {bitrate}")
    if adapter.data_rate_argument != "timing":
        return {str(adapter.data_rate_argument): data_bitrate}
    if adapter.data_bitrates:
        _check_bitrate(adapter, bitrate)
        _check_listed("--data-bitrate", data_bitrate, adapter.data_bitrates)
    try:
        timing = can.BitTimingFd.from_sample_point(
            f_clock=_FD_CLOCK_HZ,
            nom_bitrate=bitrate,
            nom_sample_point=_FD_SAMPLE_POINT_PERCENT,
            data_bitrate=data_bitrate,
            data_sample_point=_FD_SAMPLE_POINT_PERCENT,
        )
    except ValueError:
        raise InputError(f"its clock cannot make {bitrate} and {data_bitrate} bit/s; check the bit rates") from None
    return {"timing": timing}


def _unlisted_rate_arguments(adapter: Adapter, bitrate: int) -> dict[str, Any]:
    """Return the arguments for a bit rate that the backend does not list: a bit timing, or the listed equivalent."""
    if adapter.clock_hz:
        try:
            return {"timing": can.BitTiming.from_sample_point(adapter.clock_hz, bitrate, _SAMPLE_POINT_PERCENT)}
        except ValueError:
            raise InputError(f"its clock cannot make {bitrate} bit/s; check --bitrate") from None
    equivalents = (rate for rate in adapter.bitrates if abs(rate / bitrate - 1) < _SAME_RATE_TOLERANCE)
    listed_rate = next(equivalents, bitrate)
    _check_bitrate(adapter, listed_rate)
    return {"bitrate": listed_rate}


def _check_bitrate(adapter: Adapter, bitrate: int) -> None:
    if bitrate in adapter.cautions and bitrate not in adapter.bitrates:
        raise InputError(f"it cannot do --bitrate {bitrate} by that number: {adapter.cautions[bitrate]}")
    _check_listed("--bitrate", bitrate, adapter.bitrates)


def _check_listed(flag: str, rate: int, rates: tuple[int, ...]) -> None:
    if rate not in rates:
        raise InputError(f"it cannot do {flag} {rate}; use one of {', '.join(map(str, rates))}")


def _check_options(backend: str, options: Mapping[str, Any]) -> None:
    """Refuse a --bus-option that has its own flag, or that the backend does not know."""
    for key in options:
        if key in _FLAGS:
            raise InputError(f"--bus-option {key}: use {_FLAGS[key]}")
        if key not in _TIMING_KEYS:
            # If the backend cannot be imported or inspected, opening the backend will say what is missing.
            with suppress(ImportError, AttributeError, OSError, TypeError):
                _check_backend_knows(backend, key)


def _check_backend_knows(backend: str, key: str) -> None:
    """Refuse a keyword that does not occur in the backend's source.

    Every backend accepts any keyword in silence, so the source is the only place that shows a misspelt keyword.
    """
    module_name, class_name = BACKENDS[backend]
    bus_class = getattr(import_module(module_name), class_name)
    source = inspect.getsource(inspect.getmodule(bus_class) or bus_class) + inspect.getsource(can.Bus)
    if not re.search(rf"\b{re.escape(key)}\b", source):
        parameters = inspect.signature(bus_class).parameters
        raise InputError(f"--bus-option: {describe_unknown('option', key, parameters)}")
