"""The steps that follow a file: `play` of a table or of a CAN log, and `replay`. Time counts from its first row."""

from array import array
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import can

from bmsnode.errors import InputError, describe_unknown
from bmsnode.expression import FAILURES, Expression
from bmsnode.files.document import Document
from bmsnode.files.log import is_log, read_log
from bmsnode.files.table import Table
from bmsnode.protocols.address import address_of, format_id
from bmsnode.protocols.dbc import queries
from bmsnode.scenario.context import Step, StepContext
from bmsnode.scenario.loads import Track, follow
from bmsnode.sim.node import Node
from bmsnode.ticks import LONGEST_S, to_us

_DISORDER_S = 1  # loggers of several channels write their frames a little out of order
_CANNOT_JOIN = "which `play` cannot join; use a message of one frame, or decode the log to a CSV file"


class Recorded(Step):
    def __init__(self, place: Document) -> None:
        self.path: Path = place.folder / place.data


def read_play(place: Document) -> Step:
    if isinstance(place.data, dict) and place.has("set"):
        return PlayLog(place)
    file = place.at("file") if isinstance(place.data, dict) else place
    if is_log(Path(file.data)):
        raise place.error("say what a CAN log sets, as in {file: drive.log, set: {current_a: Pack.Current}}")
    return PlayTable(file)


class PlayTable(Recorded):
    """The last row stays in force."""

    def __init__(self, place: Document) -> None:
        super().__init__(place)
        with place.error_context():
            self._read()

    def _read(self) -> None:
        self._table = table = Table(self.path, [("current_a", "power_w")], ["ambient_c"])
        self._times_s = table.columns["time_s"]
        self._inputs = {name: column for name, column in table.columns.items() if name != "time_s"}
        if self._times_s[-1] - self._times_s[0] > LONGEST_S:
            raise table.error(-1, f"the file lasts over {LONGEST_S:g} s; is its time in the unit that its header says?")
        self.longest_us = to_us(self._times_s[-1] - self._times_s[0])

    def check(self, node: Node) -> None:
        for name, column in self._inputs.items():
            for extreme in (min(column), max(column)):
                try:
                    node.input_validator.change(name, extreme)
                except InputError as error:
                    raise self._table.error(column.index(extreme), str(error)) from None

    def run(self, context: StepContext) -> Iterator[int]:
        context.node.events.note("input", f"play {self.path.name}: {self._table.describe()}")
        times_us = array("q", (to_us(time_s - self._times_s[0]) for time_s in self._times_s))
        yield from follow(
            context.node, {name: (times_us, column) for name, column in self._inputs.items()}, self.longest_us
        )


class _OfALog(Recorded):
    def __init__(self, place: Document) -> None:
        super().__init__(place)
        self._file = place
        times_s = array("d")
        with place.error_context():
            for frame in read_log(self.path):
                if times_s and frame.timestamp < times_s[-1] - _DISORDER_S:
                    raise InputError(
                        f"{self.path}: time runs backwards at frame {len(times_s) + 1}; split the log there"
                    )
                times_s.append(max(frame.timestamp, times_s[-1]) if times_s else frame.timestamp)
            if times_s and times_s[-1] - times_s[0] > LONGEST_S:
                raise InputError(f"{self.path}: it lasts over {LONGEST_S:g} s; split the log where its clock jumps")
        self._times_s = times_s
        self.longest_us = to_us(times_s[-1] - times_s[0]) if times_s else 0

    def _frames(self) -> Iterator[tuple[int, can.Message]]:
        """Read afresh each time, so that a long log takes little memory."""
        for time_s, frame in zip(self._times_s, read_log(self.path), strict=False):
            yield to_us(time_s - self._times_s[0]), frame


class PlayLog(_OfALog):
    """Each input follows an expression in MESSAGE.SIGNAL, from when the log has given every signal in it."""

    def __init__(self, place: Document) -> None:
        super().__init__(place.at("file"))
        self._place = place.at("set")
        self._tracks: dict[Node, Mapping[str, Track]] = {}

    def check(self, node: Node) -> None:
        messages, addresses = node.spec.messages_by_name, node.spec.addresses_by_name
        sources = {name: self._source(node, name) for name in self._place.data}
        used = {name.partition(".")[0] for source in sources.values() for name in source.names}
        by_address = {addresses[name]: name for name in used}
        latest: dict[str, float] = {}
        tracks = {target: (array("q"), array("d")) for target in sources}
        for time_us, frame in self._frames():
            if (name := by_address.get(address_of(frame))) is None:
                continue
            message = messages[name]
            if message.length > 8 and not frame.is_fd and 0 < len(frame.data) <= 8:
                raise self._place.error(
                    f"the log has {name}'s {message.length} bytes in several frames, {_CANNOT_JOIN}"
                )
            fresh = {
                f"{name}.{signal}": value
                for signal, value in queries.decoded(message, bytes(frame.data)).items()
                if queries.is_a_value(message.get_signal_by_name(signal), value)
            }
            latest |= fresh
            for target, source in sources.items():
                with suppress(*FAILURES):
                    if fresh.keys() & source.names.keys():
                        tracks[target][1].append(source.evaluate(None, latest))
                        tracks[target][0].append(time_us)
        self._tracks[node] = tracks
        for target, (_, values) in tracks.items():
            with self._place.at(target).error_context():
                if not values:
                    names = dict.fromkeys(name.partition(".")[0] for name in sources[target].names)
                    wanted = " and ".join(f"{name} on {format_id(addresses[name])}" for name in names)
                    raise InputError(
                        f"{self.path} has no frame that gives it, from {wanted}; "
                        "check the protocol, and the node's address or `id_offset`"
                    )
                for extreme in (min(values), max(values)):
                    node.input_validator.change(target, extreme)

    def _source(self, node: Node, target: str) -> Expression:
        place, messages = self._place.at(target), node.spec.messages_by_name
        with place.error_context():
            node.input_validator.change(target, None)
            if "." not in str(place.data):
                raise InputError(f"use the log's signals, as in Pack.Current, not {place.data}")
            source = Expression(place.data, families=tuple(f"{name}." for name in messages) or (".",))
            for name in source.names or ["a number"]:
                message, _, signal = name.partition(".")
                if message not in messages:
                    raise InputError(f"use the log's signals, as in Pack.Current, not {name}")
                if signal not in (signals := [signal.name for signal in messages[message].signals]):
                    raise InputError(describe_unknown("signal", signal, signals))
                if node.spec.takes_several_frames(message):
                    raise InputError(f"{message} takes several frames, {_CANNOT_JOIN}")
        return source

    def run(self, context: StepContext) -> Iterator[int]:
        context.node.events.note("input", f"play {self.path.name}: {' and '.join(self._place.data)}")
        yield from follow(context.node, self._tracks[context.node], self.longest_us)


class Replay(_OfALog):
    """Hands the node each frame, but for those with an ID that it sends itself."""

    def __init__(self, place: Document) -> None:
        super().__init__(place)
        self._left_out: dict[Node, int] = {}

    def check(self, node: Node) -> None:
        own = set(node.sends.values())
        self._left_out[node] = sum(address_of(frame) in own for _, frame in self._frames())
        if self._left_out[node] == len(self._times_s):
            raise self._file.error(f"{self.path} has only IDs that the node sends itself; to follow them, use `play`")

    def run(self, context: StepContext) -> Iterator[int]:
        node, start_us = context.node, context.node.now_us
        own = set(node.sends.values())
        left_out = self._left_out[node]
        but = f", less {left_out} of {len(self._times_s)} frames with the node's own IDs" if left_out else ""
        node.events.note("input", f"replay {self.path.name}{but}")
        for time_us, frame in self._frames():
            if address_of(frame) not in own:
                yield start_us + time_us
                context.network.inject(node, frame)
        yield start_us + self.longest_us
