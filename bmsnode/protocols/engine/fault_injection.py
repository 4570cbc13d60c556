"""This module encodes a page with the overrides and the injected faults that act on its signals.

The transmitter applies the faults that act on a whole payload, such as "mute".
"""

from collections.abc import Mapping
from typing import Any

from bmsnode.firmware.readings import Readings
from bmsnode.protocols.engine.encoder import FailureHandler
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.service import Host


def signal_faults_of(message: Outgoing) -> tuple[str, ...]:
    """Return the faults that suit the signals of this message."""
    faults: tuple[str, ...] = ()
    if any(page.counters for page in message.pages):
        faults += ("bad_counter",)
    if any(page.checksums for page in message.pages):
        faults += ("bad_checksum",)
    if any(page.measurements for page in message.pages):
        faults += ("impossible",)
    return faults


def encode_with_faults(
    host: Host,
    message: Outgoing,
    page_index: int,
    frame_count: int,
    readings: Readings,
    variables: Mapping[str, Any],
    on_failure: FailureHandler,
) -> bytes:
    """Encode one page on the encoder's general path. `frame_count` is the number of frames sent of this message."""
    page = message.pages[page_index]
    transmitter = host.transmitter
    fault = transmitter.faults.get(message.name)

    raw = page.raw(readings, variables, on_failure, host.reading_overrides)
    if fault == "impossible":
        raw |= page.impossible_values(turn=frame_count // len(message.pages))
    elif fault == "bad_counter":
        frame_count = 0  # The counters stand still.
    return page.pack(
        raw,
        frame_count,
        message.address + host.id_offset,
        wrong_checksum=fault == "bad_checksum",
        overrides=transmitter.overrides.get(message.name),
    )
