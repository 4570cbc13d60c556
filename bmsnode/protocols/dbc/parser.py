"""This module reads a DBC.

cantools has a DBC parser too, but that parser refuses a whole file for one flaw, and builds every message at once. This
parser leaves out only what is flawed, and builds a message only when the message is used.

Theory of operation
-------------------

A DBC scatters the facts about a message over the file. The BO_ statement has the ID, the name, the length and the
signals. Comments, attributes and value tables follow much later, and refer to the message by its ID. So there are three
steps:

1. One pass over all statements reads those about the file as a whole. A statement about a message or a signal is only
   filed under the address of its message.
2. The first line of each BO_ statement is read, and the message is added to the database by name and address.
3. When the database is first asked for a message, the message's signals and its filed statements are read. A flaw in
   those parts is therefore reported only for a message that is used.
"""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bmsnode.errors import InputError
from bmsnode.protocols.address import EXTENDED, ID_BITS, LAST_STANDARD_ID
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.dbc.messages import ValidMessage, repair_message
from bmsnode.protocols.dbc.signal_parser import (
    NO_NODE,
    SIGNAL_OR_COMMENT,
    Annotations,
    ParsedSignal,
    assign_pages,
    parse_number,
    read_signal,
    unescape_quotes,
)
from bmsnode.protocols.dbc.statements import Statement, split_statements
from bmsnode.protocols.transports.j1939 import MAX_BYTES

_INTEGER = r"0[xX][0-9a-fA-F]{1,16}|\d{1,20}"

# This is the first line of a BO_ statement, such as `256 Pack: 8 BMS`.
_MESSAGE_HEADER = re.compile(
    rf"\s*(?P<id>{_INTEGER})\s+(?P<name>[^\s:][^:\n]*?)\s*:\s*(?P<length>{_INTEGER})"
    r"(?:\s+(?!SG_\s)(?P<sender>[^\s/]+))?"
)
# This is the start of a statement that refers to a message, such as `"GenMsgCycleTime" BO_ 256` or only `256`.
_MESSAGE_REFERENCE = re.compile(
    rf'\s*(?:"(?P<attribute>\w*)"\s*)?(?:(?P<object_type>BO_|SG_)\s+)?(?P<id>{_INTEGER})(?![\d.])'
)
# This is the name of a signal or of a value table.
_NAME = re.compile(r'\s*(?P<name>[^\s":;]+)\s*:?')
# This is a comment or an attribute that is not about a message, such as `BU_ BMS "text"` or `"Baudrate" 500000`.
_FILE_ANNOTATION = re.compile(
    r'\s*(?:(?P<object_type>BO_|SG_|BU_|EV_)\s+(?P<object_name>\w*)\s*)?"(?P<string>[^"]*)"'
    r"\s*(?:BU_\s+(?P<attribute_node>\w+))?(?P<value>.*)",
    re.DOTALL,
)
_FRAME_FORMAT_DEFINITION = re.compile(r'\s*BO_\s*"VFrameFormat"\s*ENUM')
_LONG_MESSAGE_NAME = re.compile(r'\s*"SystemMessageLongSymbol"[^"]*"(?P<name>[^"]+)"')

# These statements are always about a signal: a value table, a float type, and extended multiplexing.
_SIGNAL_KEYWORDS = ("VAL_", "SIG_VALTYPE_", "SG_MUL_VAL_")
# A comment or an attribute is about a message or a signal only if it says BO_ or SG_.
_GENERAL_KEYWORDS = ("CM_", "BA_")
_REFERRING_KEYWORDS = (*_SIGNAL_KEYWORDS, *_GENERAL_KEYWORDS, "BO_TX_BU_")

# These are the usual values of the attribute VFrameFormat, for a file that does not define the attribute.
_DEFAULT_FRAME_FORMATS = {"3": "J1939PG", "14": "StandardCAN_FD", "15": "ExtendedCAN_FD"}
# Vector's tools keep the signals that belong to no message in a dummy message of this name.
_DUMMY_MESSAGE = "VECTOR__INDEPENDENT_SIG_MSG"
# Vector's tools cut a name at this length, and keep the whole name in an attribute.
_SHORT_NAME_LENGTH = 32
# A DBC marks a 29-bit ID with this bit.
_DBC_EXTENDED_FLAG = 1 << 31
_MAX_BITRATE = 1e9
_MAX_CYCLE_TIME_MS = 1e12


def read_dbc(text: str, path: Path) -> DbcDatabase:
    """Read the text of a DBC. `path` is only for messages. Raise InputError if the text does not look like a DBC."""
    return _DbcParser(text, path).parse()


class _MessageHeader(NamedTuple):
    """This tuple holds what is needed to build a message later."""

    address: int
    length: int
    sender: str | None
    signals_start: int  # the position of the signal definitions in the text
    signals_end: int


class _DbcParser:
    """This class parses one file. It lives as long as the database, because it builds the messages on demand."""

    def __init__(self, text: str, path: Path) -> None:
        self._text = text
        self._database = DbcDatabase(path, as_dbc=lambda: text)
        # These are the statements that refer to a message or to one of its signals, by the message's address.
        self._references: dict[int, list[Statement]] = defaultdict(list)
        # These are the attributes of the file as a whole, and the default values of all attributes.
        self._attributes: dict[str, str] = {}
        self._frame_formats = _DEFAULT_FRAME_FORMATS
        self._value_tables: dict[str, str] = {}  # from VAL_TABLE_, by name and not yet parsed
        self._long_node_names: dict[str, str] = {}  # by the short name
        # Line numbers are counted from the last warning, because warnings mostly come in the order of the text.
        self._counted_position = 0
        self._counted_line = 1

    def parse(self) -> DbcDatabase:
        """Carry out steps 1 and 2, and return the database."""
        message_statements = []
        has_any_keyword = False
        for statement in split_statements(self._text):
            if statement.keyword:
                has_any_keyword = True
            if statement.keyword == "BO_":
                message_statements.append(statement)
            else:
                self._sort_statement(statement)

        for statement in message_statements:
            self._add_message(statement)
        self._warn_of_orphans()

        database = self._database
        # A DBC may have no messages, but then it must have no flaws either.
        if not database and (database.warnings or not has_any_keyword):
            problem = f"{database.path}: it is empty"
            if database.warnings:
                problem = database.warnings[0].partition(", so it")[0]
            raise InputError(f"{problem}, and no message can be read; is it a DBC?")

        bitrate = parse_number(self._attributes.get("Baudrate")) or 0
        database.bitrate = int(min(bitrate, _MAX_BITRATE)) or None
        return database

    # Step 1: the statements other than BO_

    def _sort_statement(self, statement: Statement) -> None:
        """File a statement under its message, or read the statement now if it is about the file as a whole."""
        keyword, start, end = statement
        if keyword in _REFERRING_KEYWORDS:
            reference = _MESSAGE_REFERENCE.match(self._text, start, end)
            if reference and (reference["object_type"] or keyword not in _GENERAL_KEYWORDS):
                address = _address_of_id(_parse_integer(reference["id"]))
                self._references[address].append(statement)
                return

        body = self._text[start:end]
        if not keyword:
            self._warn(start, f"{_excerpt(body)} is not a statement of a DBC, so it is left out")
        elif keyword == "VAL_TABLE_":
            table = _NAME.match(body)
            if table:
                self._value_tables[table["name"]] = body[table.end() :]
        elif keyword == "BA_DEF_" and _FRAME_FORMAT_DEFINITION.match(body):
            # The first string is the name of the attribute. A message gives its format as an index into the others.
            format_names = re.findall(r'"([^"]*)"', body)[1:]
            self._frame_formats = {str(index): name for index, name in enumerate(format_names)}
        elif keyword == "CM_":
            self._read_file_comment(body)
        elif keyword in ("BA_", "BA_DEF_DEF_"):
            self._read_file_attribute(body, is_default=keyword == "BA_DEF_DEF_")

    def _read_file_comment(self, body: str) -> None:
        """Read a comment on a node or on the file as a whole."""
        comment = _FILE_ANNOTATION.match(body)
        if not comment:
            return
        if comment["object_type"] == "BU_":
            self._database.node_comments[comment["object_name"]] = comment["string"]
        elif not comment["object_type"]:
            self._database.comment += comment["string"] + "\n"

    def _read_file_attribute(self, body: str, is_default: bool) -> None:
        """Read an attribute of a node or of the file as a whole, or the default value of an attribute."""
        attribute = _FILE_ANNOTATION.match(body)
        if not attribute:
            return
        name = attribute["string"]
        value = _plain_value(attribute["value"])
        node = attribute["attribute_node"]
        if node:
            if name == "SystemNodeLongSymbol":
                self._long_node_names[node] = value
        elif is_default:
            self._attributes.setdefault(name, value)
        else:
            self._attributes[name] = value

    # Step 2: the list of messages

    def _add_message(self, statement: Statement) -> None:
        """Read the first line of a BO_ statement, and add the message to the database without building it."""
        warn = partial(self._warn, statement.start)
        fields = _MESSAGE_HEADER.match(self._text, statement.start, statement.end)
        if not fields:
            opening = self._text[statement.start : statement.start + 99]
            warn(f"the message {_excerpt(opening)} cannot be read, so it is left out")
            return
        if fields["name"] == _DUMMY_MESSAGE:
            return
        dbc_id = _parse_integer(fields["id"])
        address = _address_of_id(dbc_id)
        length = _parse_integer(fields["length"])
        name = self._full_message_name(fields["name"], address)

        flaw = ""
        if length > MAX_BYTES:
            flaw = f"message {name} is {length} bytes long"
        elif (dbc_id & ~_DBC_EXTENDED_FLAG) > ID_BITS:
            flaw = f"message {name} has the ID {dbc_id}, beyond 29 bits"
        if flaw:
            self._database.left_out[name] = flaw
            warn(f"{flaw}, so it is left out")
            return

        if LAST_STANDARD_ID < dbc_id <= ID_BITS:
            warn(f"message {name} has an ID beyond 11 bits without bit 31, and is taken as having 29")
        header = _MessageHeader(address, length, fields["sender"], fields.end(), statement.end)
        self._database.add(name, address, partial(self._build_message, header), warn)

    def _full_message_name(self, name: str, address: int) -> str:
        """Return the whole name of a message whose BO_ statement may hold a shortened name."""
        if len(name) >= _SHORT_NAME_LENGTH:
            for statement in self._references.get(address, ()):
                long_name = _LONG_MESSAGE_NAME.match(self._text, statement.start, statement.end)
                if long_name:
                    name = long_name["name"]
        return name

    def _warn_of_orphans(self) -> None:
        """Warn once for each ID that has statements about signals, but no message."""
        for address in self._references.keys() - self._database.addresses.values():
            for keyword, start, end in self._references[address]:
                if keyword in _SIGNAL_KEYWORDS:
                    id_and_signal = self._text[start:end].split()[:2]
                    subject = " ".join([keyword, *id_and_signal])
                    problem = f"{subject} is for a signal of no message"
                    self._warn(start, f"{problem}, so it is left out with any others of that ID")
                    break

    # Step 3: one message, on demand

    def _build_message(self, header: _MessageHeader, name: str) -> ValidMessage:
        """Read the signals and the annotations of one message, and build the message."""
        own, annotations_by_signal = self._read_annotations(header.address)

        parsed_signals: list[ParsedSignal] = []
        positions: list[int] = []  # of each parsed signal in the text
        left_out: dict[str, str] = {}
        for match in SIGNAL_OR_COMMENT.finditer(self._text, header.signals_start, header.signals_end):
            definition = match["definition"]
            if not definition:
                continue
            parsed = read_signal(definition, annotations_by_signal, partial(self._warn, match.start()))
            if parsed:
                parsed_signals.append(parsed)
                positions.append(match.start())
            else:
                signal_name = re.split(r"[\s:]", definition)[0]
                left_out[signal_name] = f"signal {signal_name} of {name} cannot be read"
                self._warn(match.start(), f"{left_out[signal_name]}, so it is left out")

        def warn_of_signal(index: int, text: str) -> None:
            self._warn(positions[index], text)

        assign_pages(parsed_signals, warn_of_signal)

        attributes = self._attributes | own.attributes
        frame_format = attributes.get("VFrameFormat", "")
        frame_format = self._frame_formats.get(frame_format, frame_format)
        is_j1939 = "J1939" in frame_format.upper() or "J1939" in attributes.get("ProtocolType", "").upper()
        return repair_message(
            [parsed.signal for parsed in parsed_signals],
            warn_of_signal,
            left_out,
            name=name,
            frame_id=header.address & ID_BITS,
            is_extended_frame=header.address >= EXTENDED,
            is_fd=frame_format.endswith("CAN_FD"),
            length=header.length,
            senders=self._sender_names([header.sender, *own.senders]),
            cycle_time=_cycle_time_ms(attributes),
            comment=own.comment,
            protocol="j1939" if is_j1939 else None,
        )

    def _read_annotations(self, address: int) -> tuple[Annotations, dict[str, Annotations]]:
        """Return the annotations of a message, and the annotations of its signals by signal name."""
        of_message = Annotations()
        by_signal: dict[str, Annotations] = {}
        for keyword, start, end in self._references.get(address, ()):
            reference = _MESSAGE_REFERENCE.match(self._text, start, end)
            assert reference  # The statement was filed because it matches.
            rest = self._text[reference.end() : end]

            target = of_message
            if reference["object_type"] == "SG_" or keyword in _SIGNAL_KEYWORDS:
                signal = _NAME.match(rest)
                if not signal:
                    continue
                rest = rest[signal.end() :]
                target = by_signal.setdefault(signal["name"], Annotations())

            match keyword:
                case "CM_":
                    target.comment = _plain_value(rest)
                case "BA_":
                    target.attributes[reference["attribute"]] = _plain_value(rest)
                case "VAL_":
                    # The statement holds either the name of a shared table, or the table itself.
                    target.value_table = self._value_tables.get(_plain_value(rest), rest)
                case "SIG_VALTYPE_":
                    target.is_float = _plain_value(rest) in ("1", "2")  # single or double precision
                case "SG_MUL_VAL_":
                    multiplexer, _, page_ranges = " ".join(rest.split()).partition(" ")
                    target.multiplexer = multiplexer
                    target.page_ranges = page_ranges
                case "BO_TX_BU_":
                    target.senders += re.findall(r"\w+", rest)
        return of_message, by_signal

    def _sender_names(self, nodes: list[str | None]) -> list[str]:
        """Return the whole names of the nodes, without repeats and without the placeholder for no node."""
        names = [self._long_node_names.get(node, node) for node in nodes if node and node != NO_NODE]
        return list(dict.fromkeys(names))

    def _warn(self, position: int, text: str) -> None:
        """Record a warning about the line that contains this position of the text."""
        if position >= self._counted_position:
            self._counted_line += self._text.count("\n", self._counted_position, position)
        else:
            self._counted_line -= self._text.count("\n", position, self._counted_position)
        self._counted_position = position
        self._database.warn(self._counted_line, text)


def _parse_integer(digits: str) -> int:
    if digits.startswith(("0x", "0X")):
        return int(digits, 16)
    return int(digits)


def _address_of_id(dbc_id: int) -> int:
    """Convert an ID in a DBC to an address. An ID above 11 bits is extended, even if the file forgot the flag."""
    if dbc_id <= LAST_STANDARD_ID:
        return dbc_id
    return (dbc_id & ~_DBC_EXTENDED_FLAG) | EXTENDED


def _cycle_time_ms(attributes: dict[str, str]) -> float | None:
    """Return a message's cycle time, or None if the attribute is missing or is not a usable period."""
    cycle_time_ms = parse_number(attributes.get("GenMsgCycleTime"))
    if cycle_time_ms is not None and 1 <= cycle_time_ms < _MAX_CYCLE_TIME_MS:
        return cycle_time_ms
    return None


def _plain_value(text: str) -> str:
    """Return the value at the end of a statement, without the semicolon and without the quotes of a string."""
    value = text.strip().removesuffix(";").strip()
    return unescape_quotes(value.removeprefix('"').removesuffix('"'))


def _excerpt(text: str) -> str:
    """Return the start of the text's first line, quoted and safe to print."""
    first_line = text.strip().partition("\n")[0]
    return ascii(first_line[:40])
