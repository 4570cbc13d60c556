"""One frame's worth of signals: readings in, bytes out. cantools does the packing."""

from collections.abc import Callable, Mapping
from typing import Any

from cantools.database import Message

from bmsnode.expression import FAILURES, Expression
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.engine import dbc
from bmsnode.protocols.engine.checksum import Checksum
from bmsnode.protocols.engine.keys import Generated

Source = Expression | Generated
_SNAP = float(1 << 30)


def nearest(steps: float) -> int:
    """Ties go to even. Adding and removing _SNAP drops the last bits, so that 79.25 / 0.1 is a tie."""
    return round(steps + _SNAP - _SNAP)


class Page:
    def __init__(self, message: Message, layout: dbc.Layout, sources: Mapping[str, Source]) -> None:
        self.counters: list[tuple[str, int, int]] = []
        self.checksums: list[Checksum] = []
        self._message = message
        self._defaults: dict[str, Any] = {signal.name: dbc.raw_default(signal) for signal in layout.signals}
        self._defaults |= layout.selectors
        self._fields = []
        self._packed: tuple[dict[str, Any], bytes] = ({"": None}, b"")  # the last raw values, and their bytes
        for signal in layout.signals:
            source = sources.get(signal.name)
            low, high = dbc.raw_range(signal)
            if isinstance(source, Expression):
                fit = (signal.offset, signal.scale, low, high, not signal.is_float)
                self._fields.append((signal.name, source.evaluate, *fit))
            elif source and source.counter:
                first = int(max(low, min(0, high)))
                self.counters.append((signal.name, first, int(high) - first + 1))
            elif source:
                self.checksums.append(Checksum(source, message, signal))
                self._defaults[signal.name] = 0

    def encode(
        self,
        readings: Readings,
        failed: Callable[[str, Exception], None],
        count: int = 0,
        address: int = 0,
        wrong_checksum: bool = False,
    ) -> bytes:
        """A signal that cannot be worked out is reported to `failed`, and keeps its default."""
        raw = self._defaults.copy()
        for name, evaluate, offset, scale, low, high, whole in self._fields:
            try:
                steps = (evaluate(readings) - offset) / scale
                steps = nearest(steps) if whole else steps
                raw[name] = low if steps < low else high if steps > high else steps
            except FAILURES as error:
                failed(f"{self._message.name}.{name}", error)
        for name, first, span in self.counters:
            raw[name] = first + count % span
        last_raw, data = self._packed
        if raw != last_raw:
            data = self._message.encode(raw, False, False, False)
            self._packed = raw, data
        for checksum in self.checksums:
            raw = raw | {checksum.name: checksum.raw(data, address, wrong_checksum)}
            data = self._message.encode(raw, False, False, False)
        return data
