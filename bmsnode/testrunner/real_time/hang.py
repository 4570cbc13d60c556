"""Detects that the DUT's program hangs.

When a message of the DUT times out, the battery sets the DUT's current to 0. So a program that hangs looks like a
program that has correctly stopped its current. The difference is that a program that hangs also stops reading the bus.
Only the built-in bus and an emulated interface can show that.
"""

import asyncio
import time

from bmsnode.interfaces.base import CanInterface
from bmsnode.protocols.engine.receiver import Receiver
from bmsnode.sim.network import Network

_MIN_WAIT_S = 0.3
_POLL_PERIOD_S = 0.02


async def find_hung_message(network: Network, interface: CanInterface, wait_s: float) -> str:
    """Return the name of a message that a hung program has stopped sending, or an empty string if it does not hang.

    The network must have stopped. The program gets `wait_s` real seconds to show that it still reads the bus.
    """
    message_name = _timed_out_message(network)
    if message_name and await _nobody_reads(interface, max(_MIN_WAIT_S, wait_s)):
        return message_name
    return ""


def _timed_out_message(network: Network) -> str:
    """Return the name of a received message that has timed out, or an empty string."""
    for node in network.nodes:
        for service in node.services:
            if isinstance(service, Receiver) and service.timed_out_message:
                return service.timed_out_message
    return ""


async def _nobody_reads(interface: CanInterface, wait_s: float) -> bool:
    """Return whether every client has unread data, and reads none of it within the time."""
    unread_by_client = interface.unread_bytes()
    if not unread_by_client or not all(unread_by_client):
        return False
    deadline_s = time.monotonic() + wait_s
    while interface.unread_bytes() == unread_by_client:
        if time.monotonic() > deadline_s:
            return True
        await asyncio.sleep(_POLL_PERIOD_S)
    return False
