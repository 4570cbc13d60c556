"""Implements the steps that follow a recording. Time counts from the recording's first row or frame.

`play` sets the node's inputs from a table, or from the signals in a CAN log. `replay` passes the frames of a CAN log
to the node, as if the device that was recorded were sending them again.
"""

import math
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path

import can

from bmsnode.errors import InputError, describe_unknown
from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.files.document import Document
from bmsnode.files.load_table import read_load
from bmsnode.files.log import is_log, read_log
from bmsnode.protocols.address import address_of, format_id
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES
from bmsnode.scenario.context import Step, StepContext
from bmsnode.scenario.loads import Track, follow
from bmsnode.sim.joiner import FrameJoiner, check_joinable
from bmsnode.sim.node import Node
from bmsnode.ticks import LONGEST_S, to_us

# A logger with several channels writes its frames slightly out of order, so time may step back by this much.
_MAX_DISORDER_S = 1


def read_play(place: Document) -> Step:
    """Build the step for `play: FILE`, `play: {file: FILE}` or `play: {file: LOG, set: {...}}`."""
    file = place
    if isinstance(place.data, dict):
        if place.has("set"):
            return PlayLog(place)
        file = place.at("file")
    if is_log(Path(file.data)):
        raise place.error("say what a CAN log sets, as in {file: drive.log, set: {current_a: Pack.Current}}")
    return PlayTable(file)


class _FileStep(Step):
    """A step that reads a file. The file's path is relative to the scenario."""

    def __init__(self, file: Document) -> None:
        self.path: Path = file.folder / file.data
        self._warnings: list[str] = []

    def _record_warnings(self, node: Node) -> None:
        for warning in self._warnings:
            node.events.record_rate_limited("input", f"warning: {warning}")


class PlayTable(_FileStep):
    """The step `play` for a table. Each column sets the input of the same name, and the last row stays in force."""

    def __init__(self, file: Document) -> None:
        super().__init__(file)
        with file.error_context():
            self._table, self._warnings = read_load(self.path)
            self._times_s = self._table.columns["time_s"]
            duration_s = self._times_s[-1] - self._times_s[0]
            if duration_s > LONGEST_S:
                problem = f"the file lasts over {LONGEST_S:g} s; is its time in the unit that its header says?"
                raise self._table.error(-1, problem)
        self._input_columns = {name: column for name, column in self._table.columns.items() if name != "time_s"}
        self.longest_us = to_us(duration_s)

    def check(self, node: Node) -> None:
        """Raise InputError, with the number of the row, if a value is out of its input's range."""
        for name, column in self._input_columns.items():
            for extreme in (min(column), max(column)):
                try:
                    node.input_validator.change(name, extreme)
                except InputError as error:
                    raise self._table.error(column.index(extreme), str(error)) from None

    def run(self, context: StepContext) -> Iterator[int]:
        self._record_warnings(context.node)
        context.node.events.record_rate_limited("input", f"play {self.path.name}: {self._table.describe()}")
        first_s = self._times_s[0]
        times_us = array("q", (to_us(time_s - first_s) for time_s in self._times_s))
        tracks = {name: Track(times_us, column) for name, column in self._input_columns.items()}
        yield from follow(context.node, tracks, self.longest_us)


class _LogStep(_FileStep):
    """A step that reads a CAN log. No frame is kept, so that a long log takes no more memory than a short one."""

    def __init__(self, file: Document) -> None:
        super().__init__(file)
        self._file = file
        self._frame_count_by_address: Counter[int] = Counter()
        with file.error_context():
            for time_us, frame in self._in_order(read_log(self.path, warnings=self._warnings)):
                self._frame_count_by_address[address_of(frame)] += 1
                self.longest_us = time_us

    def _in_order(self, frames: Iterator[can.Message]) -> Iterator[tuple[int, can.Message]]:
        """Yield each frame with its time since the first. A frame that is slightly early gets the time before it."""
        first_s = None
        latest_s = -math.inf
        for number, frame in enumerate(frames, start=1):
            if first_s is None:
                first_s = frame.timestamp
            if frame.timestamp < latest_s - _MAX_DISORDER_S:
                raise InputError(f"{self.path}: time runs backwards at frame {number}; split the log there")
            latest_s = max(latest_s, frame.timestamp)
            if latest_s - first_s > LONGEST_S:
                raise InputError(f"{self.path}: it lasts over {LONGEST_S:g} s; split the log where its clock jumps")
            yield to_us(latest_s - first_s), frame

    def _frames(self, *, shows_progress: bool) -> Iterator[tuple[int, can.Message]]:
        """Read the log again, and yield each frame with its time. Frames that were appended meanwhile are left out."""
        frames = read_log(self.path, shows_progress=shows_progress)
        return self._in_order(islice(frames, self._frame_count_by_address.total()))


class PlayLog(_LogStep):
    """The step `play` for a CAN log. Each input follows an expression of names such as `Pack.Current`.

    An input is first set when the log has given a value to every signal in its expression.
    """

    def __init__(self, place: Document) -> None:
        super().__init__(place.at("file"))
        self._set_place = place.at("set")
        # `check` decodes the log for each node, because the nodes may have different DBCs and IDs.
        self._tracks_of_node: dict[Node, Mapping[str, Track]] = {}

    def check(self, node: Node) -> None:
        """Decode the log for the node. Raise InputError if an input gets no value, or a value out of its range."""
        expressions = {input_name: self._compile(node, input_name) for input_name in self._set_place.data}
        tracks = self._build_tracks(node, expressions)
        self._tracks_of_node[node] = tracks
        for input_name, track in tracks.items():
            with self._set_place.at(input_name).error_context():
                if not track.values:
                    raise self._no_frame_error(node, expressions[input_name])
                for extreme in (min(track.values), max(track.values)):
                    node.input_validator.change(input_name, extreme)

    def run(self, context: StepContext) -> Iterator[int]:
        self._record_warnings(context.node)
        input_names = " and ".join(self._set_place.data)
        context.node.events.record_rate_limited("input", f"play {self.path.name}: {input_names}")
        yield from follow(context.node, self._tracks_of_node[context.node], self.longest_us)

    def _compile(self, node: Node, input_name: str) -> Expression:
        """Return the expression for one input, or raise InputError unless all its names are signals of the node."""
        place = self._set_place.at(input_name)
        with place.error_context():
            node.input_validator.change(input_name, None)
            if "." not in str(place.data):
                raise _not_a_signal(place.data)
            message_prefixes = tuple(f"{name}." for name in node.spec.messages_by_name)
            # Without a DBC there is no prefix. One that never matches gets the user the error for an unknown name.
            expression = Expression(place.data, families=message_prefixes or (".",))
            if not expression.names:
                raise _not_a_signal("a number")
            for name in expression.names:
                _check_signal(node, name)
        return expression

    def _build_tracks(self, node: Node, expressions: Mapping[str, Expression]) -> dict[str, Track]:
        """Return a track for each input, with a value for each frame that carries a signal of its expression."""
        times_us = {input_name: array("q") for input_name in expressions}
        values = {input_name: array("d") for input_name in expressions}
        message_names = {name for expression in expressions.values() for name in _message_names(expression)}
        latest_signals: dict[str, float] = {}
        for time_us, new_signals in self._decoded_frames(node, message_names):
            latest_signals |= new_signals
            for input_name, expression in expressions.items():
                if new_signals.keys().isdisjoint(expression.names):
                    continue
                try:
                    values[input_name].append(expression.evaluate(None, latest_signals))
                except EVALUATION_ERRORS:
                    continue  # Usually, the log has not yet given another signal that the expression needs.
                times_us[input_name].append(time_us)
        return {input_name: Track(times_us[input_name], values[input_name]) for input_name in expressions}

    def _decoded_frames(self, node: Node, message_names: set[str]) -> Iterator[tuple[int, dict[str, float]]]:
        """Yield the time and the valid signals of each of these messages in the log. The keys are `MESSAGE.SIGNAL`."""
        name_by_address = {node.spec.addresses_by_name[name]: name for name in message_names}
        joiner = FrameJoiner([node.spec])
        for time_us, frame in self._frames(shows_progress=True):
            address = address_of(frame)
            if joined := joiner.add(frame, time_us):
                address, data = joined
            elif address in name_by_address and address not in joiner.fragment_addresses:
                self._check_is_whole(node, name_by_address[address], frame)
                data = bytes(frame.data)
            else:
                continue
            name = name_by_address.get(address)
            if name is None:
                continue
            message = node.spec.messages_by_name[name]
            signals = {}
            for signal_name, value in queries.decoded(message, data).items():
                if queries.is_real_quantity(message.get_signal_by_name(signal_name), value):
                    signals[f"{name}.{signal_name}"] = value
            yield time_us, signals

    def _check_is_whole(self, node: Node, name: str, frame: can.Message) -> None:
        """Raise InputError if a frame may be a part of a long message, whose transport the DBC does not name."""
        message = node.spec.messages_by_name[name]
        is_classic_data_frame = not frame.is_fd and 0 < len(frame.data) <= CLASSIC_FRAME_BYTES
        # J1939 sends a long message as one frame whenever its payload is short enough.
        if message.length > CLASSIC_FRAME_BYTES and is_classic_data_frame and not queries.is_long(message):
            raise self._set_place.error(
                f"the log has {name}'s {message.length} bytes in several frames, on a transport that is not known; "
                "use a message of one frame, or decode the log to a CSV file"
            )

    def _no_frame_error(self, node: Node, expression: Expression) -> InputError:
        addresses = node.spec.addresses_by_name
        wanted = " and ".join(f"{name} on {format_id(addresses[name])}" for name in _message_names(expression))
        return InputError(
            f"{self.path} has no frame that gives it, from {wanted}; "
            "check the protocol, and the node's address or `id_offset`"
        )


class Replay(_LogStep):
    """The step `replay`. It passes each frame of a log to the node, except for the IDs that the node sends itself."""

    def check(self, node: Node) -> None:
        """Raise InputError if the node would get no frame."""
        if self._skipped_frame_count(node) == self._frame_count_by_address.total():
            raise self._file.error(f"{self.path} has only IDs that the node sends itself; to follow them, use `play`")

    def _skipped_frame_count(self, node: Node) -> int:
        return sum(self._frame_count_by_address[address] for address in set(node.sends.values()))

    def run(self, context: StepContext) -> Iterator[int]:
        node = context.node
        self._record_warnings(node)
        event_text = f"replay {self.path.name}"
        skipped = self._skipped_frame_count(node)
        if skipped:
            event_text += f", less {skipped} of {self._frame_count_by_address.total()} frames with the node's own IDs"
        node.events.record_rate_limited("input", event_text)

        start_us = node.now_us
        own_addresses = set(node.sends.values())
        for time_us, frame in self._frames(shows_progress=False):
            if address_of(frame) not in own_addresses:
                yield start_us + time_us
                context.network.send_to_node(node, frame)
        yield start_us + self.longest_us


def _message_names(expression: Expression) -> list[str]:
    """Return each MESSAGE of the expression's `MESSAGE.SIGNAL` names once, in order."""
    return list(dict.fromkeys(name.partition(".")[0] for name in expression.names))


def _check_signal(node: Node, name: str) -> None:
    """Raise InputError unless the name is a `MESSAGE.SIGNAL` that the node can decode."""
    messages = node.spec.messages_by_name
    message_name, _, signal_name = name.partition(".")
    if message_name not in messages:
        raise _not_a_signal(name)
    known_signals = [signal.name for signal in messages[message_name].signals]
    if signal_name not in known_signals:
        raise InputError(describe_unknown("signal", signal_name, known_signals))
    check_joinable(node.spec, message_name)


def _not_a_signal(given: object) -> InputError:
    return InputError(f"use the log's signals, as in Pack.Current, not {given}")
