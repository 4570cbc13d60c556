"""This module holds the messages of one DBC, and reads the formats other than DBC through cantools."""

import logging
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import cantools
from cantools.database import Database, Message

from bmsnode.errors import InputError
from bmsnode.protocols.address import EXTENDED
from bmsnode.protocols.dbc.messages import ValidMessage, repair_message, unique_name

MAX_MIB = 32  # the size of the largest file that is read
MAX_WARNINGS = 20
OTHER_FORMATS = (".sym", ".kcd", ".arxml")

_NO_LINE = 0  # cantools does not say on which line a message was
_MAX_REASON_LENGTH = 200

# A builder makes a message. It is given the message's final name, which may differ from the name in the file.
MessageBuilder = Callable[[str], ValidMessage]


class DbcDatabase(Mapping[str, ValidMessage]):
    """This mapping holds the messages of one file, by name.

    A message is built when it is first looked up, so a large file costs little. Iterating over the names, `in` and
    `addresses` build nothing.
    """

    def __init__(self, path: Path | None = None, as_dbc: Callable[[], str] = lambda: "") -> None:
        self.path = path
        # This function returns the whole database as the text of a DBC, whatever the format of the file.
        self.as_dbc = as_dbc
        # These are the addresses of all messages, by name.
        self.addresses: dict[str, int] = {}
        # These are the names of the messages that cannot be used, each with the reason.
        self.left_out: dict[str, str] = {}
        # This is the comment on the file as a whole.
        self.comment = ""
        self.node_comments: dict[str, str] = {}
        self.bitrate: int | None = None
        # This is set only for a file in a legacy code page.
        self.guessed_encoding: str | None = None

        self._builders: dict[str, MessageBuilder] = {}
        self._built: dict[str, ValidMessage] = {}
        self._lines_by_warning: dict[str, int] = {}

    @property
    def warnings(self) -> list[str]:
        """Return the warnings about the file as a whole and about the messages built so far, in order of line."""
        warnings = sorted(self._lines_by_warning, key=lambda warning: self._lines_by_warning[warning])
        if len(warnings) <= MAX_WARNINGS:
            return warnings
        return [*warnings[:MAX_WARNINGS], f"{self.path}: and {len(warnings) - MAX_WARNINGS} more flaws"]

    def warn(self, line: int, text: str) -> None:
        """Record a warning about a line of the file. Line 0 stands for the file as a whole."""
        location = str(self.path)
        if line != _NO_LINE:
            location += f":{line}"
        self._lines_by_warning[f"{location}: {text}"] = line

    def add(self, name: str, address: int, build: MessageBuilder, warn: Callable[[str], None]) -> None:
        """Add a message without building it. A message whose name is taken or is no identifier gets a new name."""
        if self.addresses.get(name) == address:
            warn(f"message {name} is given again, and the first is used")
            return

        final_name = name
        if name in self.addresses:
            can_id = address & ~EXTENDED
            final_name = unique_name(f"{name}_x{can_id:X}", self.addresses)
            warn(f"message {name} repeats a name, so it is called {final_name}")
        elif not name.isidentifier():
            final_name = unique_name(name, self.addresses)
            warn(f"message {name} has a name that expressions cannot use, so it is called {final_name}")
        self.addresses[final_name] = address
        self._builders[final_name] = build

    def __getitem__(self, name: str) -> ValidMessage:
        if name not in self._built:
            build = self._builders[name]
            self._built[name] = build(name)
        return self._built[name]

    def __contains__(self, name: object) -> bool:
        return name in self.addresses

    def __iter__(self) -> Iterator[str]:
        return iter(self.addresses)

    def __len__(self) -> int:
        return len(self.addresses)


def address(message: Message) -> int:
    """Return the message's ID, with the flag bit of an extended frame."""
    return message.frame_id | (message.is_extended_frame * EXTENDED)


def read_other_format(text: str, path: Path) -> DbcDatabase:
    """Read a file in one of the OTHER_FORMATS. cantools refuses the whole file for any error of syntax."""
    source = _load_with_cantools(text, path)
    database = DbcDatabase(path, as_dbc=source.as_dbc_string)
    if source.buses:
        database.bitrate = source.buses[0].baudrate

    warn = partial(database.warn, _NO_LINE)
    for message in source.messages:
        if message.is_container:
            reason = f"message {message.name} is a container of others"
            database.left_out[message.name] = reason
            warn(f"{reason}, so it is left out")
        else:
            database.add(message.name, address(message), partial(_repaired_copy, message, warn), warn)
    return database


def _load_with_cantools(text: str, path: Path) -> Database:
    """Parse the text in the format that the file's suffix names. Raise InputError if the text is malformed."""
    file_format = path.suffix.lower().removeprefix(".")
    # cantools would log a warning for every repeated name and ID.
    logging.getLogger("cantools").setLevel(logging.ERROR)
    try:
        source = cantools.database.load_string(text, file_format, strict=False)
    except Exception as error:  # The parsers of cantools raise many kinds of exception on a damaged file.
        reason = str(error).removeprefix(f"{file_format.upper()}: ").strip('"')
        reason = " ".join(reason.split())[:_MAX_REASON_LENGTH]
        raise InputError(
            f"{path}: not a valid {file_format} file: {reason}; fix the file at that place, or export it again"
        ) from None
    assert isinstance(source, Database)
    return source


def _repaired_copy(message: Message, warn: Callable[[str], None], name: str) -> ValidMessage:
    """Build a valid message, under its final name, from a message that cantools has read."""
    return repair_message(
        message.signals,
        warn=lambda signal_index, text: warn(text),
        left_out={},
        name=name,
        frame_id=message.frame_id,
        is_extended_frame=message.is_extended_frame,
        is_fd=message.is_fd,
        length=message.length,
        senders=message.senders,
        cycle_time=message.cycle_time,
        comment=message.comment,
        protocol=message.protocol,
    )
