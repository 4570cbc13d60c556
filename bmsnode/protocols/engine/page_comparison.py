"""This module finds the pages of a message that carry a reading, by encoding the pages for two sets of readings."""

from collections.abc import Mapping
from typing import Any

from bmsnode.expression import EVALUATION_ERRORS
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.engine.encoder import PageEncoder
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.engine.variables import VariableRules


def differing_pages(
    message: Outgoing, one: Readings, other: Readings, variables: Mapping[str, Any], rules: VariableRules
) -> list[int]:
    """Return the index of each page whose content differs between the two readings.

    Variables often stand for a handshake, before which a message is silent. So the pages are compared twice: with
    the given variables, and with every variable at 1, as if the handshake had taken place.
    """
    after_handshake = rules.sample_values(all_at=1)
    page_indices = []
    for page_index, page in enumerate(message.pages):
        for values in (variables, after_handshake):
            if _content(message, page, one, values) != _content(message, page, other, values):
                page_indices.append(page_index)
                break
    return page_indices


def _content(
    message: Outgoing, page: PageEncoder, readings: Readings, variables: Mapping[str, Any]
) -> dict[str, Any] | None:
    """Return the raw values that a page would carry, or None if the message's condition would hold the page back."""
    try:
        if message.condition is None or message.condition.evaluate(readings, variables):
            return page.raw(readings, variables)
    except EVALUATION_ERRORS:
        pass  # A condition that fails counts as false.
    return None
