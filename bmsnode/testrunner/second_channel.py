"""Tells the program of a gateway the name of its second bus."""

from collections.abc import Sequence

from bmsnode.errors import InputError
from bmsnode.sim.network import Network

PLACEHOLDER = "{second_channel}"
VARIABLE = "BMSNODE_SECOND_CHANNEL"


def check_second_channel(network: Network, command: Sequence[str]) -> None:
    """Raise InputError if the command asks for a second bus that the configuration lacks."""
    if not network.second_bus and any(PLACEHOLDER in word for word in command):
        raise InputError(f"{PLACEHOLDER} needs a second bus; add device.forwards to the file that you give to --config")


def with_second_channel(command: Sequence[str], channel: str) -> list[str]:
    """Return the command with the placeholder filled in."""
    return [word.replace(PLACEHOLDER, channel) for word in command]
