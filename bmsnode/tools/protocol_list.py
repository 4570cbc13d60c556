"""This module makes the table of `bmsnode protocols`, from the `about` section of each bundled profile."""

from typing import NamedTuple

from bmsnode.files import bundled, yaml
from bmsnode.protocols.profile import Profile
from bmsnode.sim.config import NodeConfig

HEADINGS = ("Protocol", "Talks to", "kbit/s", "Speaks first", "Evidence")


class ProtocolRow(NamedTuple):
    """A row describes one protocol. The fields are in the order of HEADINGS."""

    name: str
    talks_to: str
    kbit_per_s: str
    speaks_first: str
    evidence: str


def rows() -> list[ProtocolRow]:
    return [_row(name) for name in bundled.names("protocol")]


def _row(name: str) -> ProtocolRow:
    profile = yaml.load(bundled.find("protocol", name)).parse(Profile)
    about = profile.about
    assert about, "every bundled profile has an `about` section"
    defaults = profile.defaults or {}
    bitrate = defaults.get("bitrate", NodeConfig().bitrate)
    return ProtocolRow(name, about.talks_to, f"{bitrate / 1000:g}", about.speaks_first, about.evidence)
