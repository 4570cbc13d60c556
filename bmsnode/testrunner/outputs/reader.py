"""Passes each text of the DUT to the outputs that read it, and their values to the nodes."""

from collections import defaultdict, deque
from typing import NamedTuple

from bmsnode.errors import MAX_QUOTED_LENGTH, InputError
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.sim.output_store import MAX_NEW_VALUES
from bmsnode.testrunner.dut_output import plain_text
from bmsnode.testrunner.outputs.extraction import (
    LOWERED,
    DutText,
    Extractor,
    NoValue,
    SlowPatternError,
    limited_search_time,
)
from bmsnode.testrunner.outputs.json_path import ABSENT
from bmsnode.testrunner.outputs.lines import MAX_LINE_BYTES, LineSplitter

# A message or a response that is longer than this gives no value.
MAX_TEXT_BYTES = 1024 * 1024
# These are the kinds of `Source` that are not named after a key of the configuration.
PRINTED = "printed"
HEADER = "header"

_TEXTS_REMEMBERED = 40
_LENGTH_REMEMBERED = 200


class Source(NamedTuple):
    """A place from which texts come. Several outputs may share one source."""

    kind: str  # This is PRINTED, HEADER, "mqtt", "http" or "command".
    address: str = ""  # This is the topic, the URL, the command, or the name that is given to `bmsnode_output`.


class _Subscriber(NamedTuple):
    node: Node
    extractor: Extractor


class _PendingValue(NamedTuple):
    node: Node
    name: str
    shown: object


def source_of(node: Node, name: str) -> Source:
    """Return the source of one of a node's outputs."""
    keys = node.outputs.by_name[name].keys
    if keys.source is None:
        return Source(HEADER, name)
    if keys.stdout or keys.stdout_json:
        return Source(PRINTED)
    return Source(keys.source, getattr(keys, keys.source))


def sources_of(network: Network) -> list[Source]:
    """Return each source that an output of the network reads, once."""
    return list(dict.fromkeys(source_of(node, name) for node in network.nodes for name in node.outputs.names))


class OutputReader:
    """The reader of one attempt.

    Values wait here until `deliver`. So in virtual time, they reach the nodes at a time that does not depend on the
    host.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._subscribers: dict[Source, list[_Subscriber]] = {}
        self._pending: deque[_PendingValue] = deque(maxlen=MAX_NEW_VALUES)
        self._splitter = LineSplitter()
        # For each kind of source, this holds the last text of each topic or address, with the newest last.
        self._seen: defaultdict[str, dict[str, str]] = defaultdict(dict)
        for node in network.nodes:
            for name, output in node.outputs.by_name.items():
                subscriber = _Subscriber(node, Extractor(name, output.keys))
                self._subscribers.setdefault(source_of(node, name), []).append(subscriber)

    @property
    def has_values(self) -> bool:
        """Whether any value waits for `deliver`."""
        return bool(self._pending)

    def read_printed(self, data: bytes) -> None:
        """Read bytes that the DUT has printed. Raise InputError if a pattern takes too long."""
        if Source(PRINTED) not in self._subscribers:
            return
        for line in self._splitter.feed(data):
            self.remember(PRINTED, line[:_LENGTH_REMEMBERED], line)
            self._read_text(Source(PRINTED), line)

    def read(self, source: Source, data: bytes) -> None:
        """Read a message or a response. Raise InputError if a pattern takes too long."""
        if len(data) > MAX_TEXT_BYTES:
            self.read_failure(source, f"the text is longer than {MAX_TEXT_BYTES} bytes")
        else:
            self._read_text(source, plain_text(data))

    def read_failure(self, source: Source, problem: str) -> None:
        """Take the value from each output of a source that could not be read."""
        for node, extractor in self._subscribers[source]:
            self._pending.append(_PendingValue(node, extractor.name, NoValue(problem)))

    def read_header_output(self, name: str, value: float, time_us: int) -> None:
        """Give the value of a call of `bmsnode_output` to the nodes that declare its name, without waiting."""
        self.remember(HEADER, name, f"{name} = {value:g}")
        shown: float = value
        if value.is_integer():
            shown = int(value)  # The firmware may count in whole steps.
        for node, _ in self._subscribers.get(Source(HEADER, name), ()):
            self._network.act(node, node.outputs.show, name, shown, time_us - self._network.phase_us(node))

    def deliver(self, time_us: int | None = None) -> None:
        """Give the waiting values to the nodes. They get the network's present time, or else this earlier time."""
        network = self._network
        if time_us is None:
            time_us = network.now_us
        while self._pending:
            pending = self._pending.popleft()
            node_time_us = max(0, time_us - network.phase_us(pending.node))
            network.act(pending.node, _store, pending, node_time_us)

    def remember(self, kind: str, address: str, text: str) -> None:
        """Keep the beginning of the latest text from an address, in order to explain an output that never matches."""
        seen = self._seen[kind]
        seen.pop(address, None)
        seen[address] = " ".join(text[:_LENGTH_REMEMBERED].split())
        if len(seen) > _TEXTS_REMEMBERED:
            del seen[next(iter(seen))]

    def seen(self, kind: str) -> list[str]:
        """Return the last texts from one kind of source, oldest first."""
        texts = list(self._seen[kind].values())
        if kind == PRINTED and self._splitter.has_dropped_a_line:
            texts.append(f"(and a line of more than {MAX_LINE_BYTES} bytes, which was not read)")
        return texts

    def _read_text(self, source: Source, text: str) -> None:
        dut_text = DutText(text)
        subscribers = self._subscribers[source]
        _, extractor = subscribers[0]
        try:
            with limited_search_time():
                for node, extractor in subscribers:
                    shown = extractor.extract(dut_text)
                    if shown is not ABSENT:
                        self._pending.append(_PendingValue(node, extractor.name, _without_bulk(shown)))
        except SlowPatternError:
            raise InputError(
                f"device.outputs.{extractor.name}: the pattern takes too long on {text[:MAX_QUOTED_LENGTH]!r}; "
                "begin it with fixed text, and avoid a repetition inside a repetition, such as (.*)+"
            ) from None


def _without_bulk(shown: object) -> object:
    """Return a value that takes little memory while it waits. A text that is cut here is too long to be a number."""
    if isinstance(shown, str):
        return shown.strip()[:_LENGTH_REMEMBERED]
    if isinstance(shown, dict):
        return {}
    return shown


def _store(pending: _PendingValue, time_us: int) -> None:
    outputs = pending.node.outputs
    if isinstance(pending.shown, NoValue):
        outputs.withdraw(pending.name, time_us, pending.shown.problem)
    elif pending.shown is LOWERED:
        outputs.record(pending.name, value=False, time_us=time_us)
    else:
        outputs.show(pending.name, pending.shown, time_us)
