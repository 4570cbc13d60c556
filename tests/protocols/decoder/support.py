"""These helpers give the decoder's tests a decoder, with or without a running battery."""

from bmsnode.protocols.decoder import ReadingsDecoder
from bmsnode.sim.loader import build_nodes, document
from tests.support import message


def node_of(sim):
    return sim._network.nodes[0]


def value_sent(sim, name):
    """Return what the running battery has last sent for a reading, or None."""
    node = node_of(sim)
    sent = node.sent.latest(name, node.now_us)
    return sent and sent.value


def actual_value(readings, name):
    field, _, flag = name.partition(".")
    if flag:
        return getattr(getattr(readings, field), flag)
    field, _, number = name.removesuffix("]").partition("[")
    if number:
        return getattr(readings, field)[int(number)]
    return getattr(readings, name)


class Recording:
    """This class feeds a decoder with frames that are written as candump writes them. No node runs."""

    def __init__(self, config):
        (node,) = build_nodes([document(config)])
        spec = node.spec
        self.decoder = ReadingsDecoder(spec.protocol, spec.compiled_profile, spec.config.id_offset)
        self.now_us = 0

    def feed(self, *frames, after_s=0.001):
        """Feed each frame after a pause, and return whether each frame was the battery's."""
        results = []
        for text in frames:
            self.wait(after_s)
            results.append(self.decoder.feed(message(text), self.now_us))
        return results

    def wait(self, seconds):
        self.now_us += round(seconds * 1e6)

    def latest(self, name):
        return self.decoder.latest(name, self.now_us)

    def __getitem__(self, name):
        sent = self.latest(name)
        return sent and sent.value

    @property
    def alarms(self):
        return sorted(sorted(group) for group in self.decoder.raised_alarms(self.now_us))
