"""The messages of one file, by name. Each is built when it is first asked for, so a large file costs little."""

import logging
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import cantools
from cantools.database import Database, Message

from bmsnode.errors import InputError
from bmsnode.protocols.address import EXTENDED
from bmsnode.protocols.dbc.messages import ValidMessage, repaired, spare_name

MAX_MIB = 32
MAX_WARNINGS = 20
OTHER_FORMATS = (".sym", ".kcd", ".arxml")


class DbcDatabase(Mapping[str, ValidMessage]):
    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.addresses: dict[str, int] = {}
        self.left_out: dict[str, str] = {}  # why, by the message's name
        self.comment = ""  # on the whole
        self.node_comments: dict[str, str] = {}
        self.bitrate: int | None = None
        self.guessed_encoding: str | None = None  # of a file in a legacy code page
        self.as_dbc: Callable[[], str] = str
        self._builders: dict[str, Callable[[str], ValidMessage]] = {}
        self._built: dict[str, ValidMessage] = {}
        self._warnings: dict[str, int] = {}  # each with its line

    @property
    def warnings(self) -> list[str]:
        """Of the file as a whole, and of the messages that have been asked for."""
        found = sorted(self._warnings, key=self._warnings.__getitem__)
        more = len(found) - MAX_WARNINGS
        return found[:MAX_WARNINGS] + ([f"{self.path}: and {more} more flaws"] if more > 0 else [])

    def warn(self, line: int, text: str) -> None:
        self._warnings[f"{self.path}{f':{line}' if line else ''}: {text}"] = line

    def add(self, name: str, address: int, build: Callable[[str], ValidMessage], warn: Callable[[str], None]) -> None:
        """`build` is given the name that the message ends up with."""
        if self.addresses.get(name) == address:
            warn(f"message {name} is given again, and the first is used")
            return
        if name in self.addresses or not name.isidentifier():
            problem = "repeats a name" if name in self.addresses else "has a name that expressions cannot use"
            wanted = f"{name}_x{address & ~EXTENDED:X}" if name in self.addresses else name
            given, name = name, spare_name(wanted, self.addresses)
            warn(f"message {given} {problem}, so it is called {name}")
        self.addresses[name], self._builders[name] = address, build

    def __getitem__(self, name: str) -> ValidMessage:
        if name not in self._built:
            self._built[name] = self._builders[name](name)
        return self._built[name]

    def __contains__(self, name: object) -> bool:
        return name in self.addresses

    def __iter__(self) -> Iterator[str]:
        return iter(self.addresses)

    def __len__(self) -> int:
        return len(self.addresses)


def address(message: Message) -> int:
    return message.frame_id | message.is_extended_frame * EXTENDED


def read_other_format(text: str, path: Path) -> DbcDatabase:
    """One of OTHER_FORMATS, through cantools."""
    kind = path.suffix.lower()[1:]
    logging.getLogger("cantools").setLevel(logging.ERROR)  # it warns of every repeated name and ID
    try:
        database = cantools.database.load_string(text, kind, strict=False)
    except Exception as error:  # its parsers raise many kinds on a damaged file
        reason = " ".join(str(error).removeprefix(f"{kind.upper()}: ").strip('"').split())[:200]
        raise InputError(f"{path}: not a valid {kind} file: {reason}; mend that place, or export it again") from None
    assert isinstance(database, Database)
    catalogue = DbcDatabase(path)
    catalogue.as_dbc = database.as_dbc_string
    catalogue.bitrate = next((bus.baudrate for bus in database.buses), None)
    for message in database.messages:
        if message.is_container:
            catalogue.left_out[message.name] = f"message {message.name} is a container of others"
            catalogue.warn(0, f"{catalogue.left_out[message.name]}, so it is left out")
        else:
            catalogue.add(
                message.name, address(message), partial(_copied, catalogue, message), partial(catalogue.warn, 0)
            )
    return catalogue


def _copied(catalogue: DbcDatabase, message: Message, name: str) -> ValidMessage:
    kept = ("frame_id", "is_extended_frame", "is_fd", "length", "senders", "cycle_time", "comment", "protocol")
    head = {key: getattr(message, key) for key in kept}
    return repaired(message.signals, lambda _, text: catalogue.warn(0, text), {}, name=name, **head)
