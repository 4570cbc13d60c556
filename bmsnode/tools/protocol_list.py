"""`bmsnode protocols`: the bundled protocols, from what their profiles say of themselves."""

from bmsnode.files import bundled, yaml
from bmsnode.protocols.profile import Profile
from bmsnode.sim.config import NodeConfig

HEADINGS = ("Protocol", "Talks to", "kbit/s", "Speaks first", "Evidence")


def rows() -> list[tuple[str, str, str, str, str]]:
    found = []
    for name in bundled.names("protocol"):
        profile = yaml.load(bundled.find("protocol", name)).parse(Profile)
        bitrate, about = (profile.defaults or {}).get("bitrate", NodeConfig().bitrate), profile.about
        assert about
        found.append((name, about.talks_to, f"{bitrate / 1000:g}", about.speaks_first, about.evidence))
    return found
