"""Reads a DBC. cantools refuses a whole file for one flaw, and builds every message; this does neither."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.protocols.address import EXTENDED, ID_BITS, LAST_STANDARD_ID
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.dbc.messages import ValidMessage, repaired
from bmsnode.protocols.dbc.signal_parser import SIGNAL, Notes, number, place_on_pages, read_signal
from bmsnode.protocols.dbc.statements import Statement, statements
from bmsnode.protocols.transports.j1939 import MAX_BYTES

_ID = r"(0[xX][0-9a-fA-F]{1,16}|\d{1,20})"
_MESSAGE = re.compile(rf"\s*{_ID}\s+([^\s:][^:\n]*?)\s*:\s*{_ID}(?:\s+(?!SG_\s)([^\s/]+))?")
_OF_A_MESSAGE = re.compile(rf'\s*(?:"(\w*)"\s*)?(?:(BO_|SG_)\s+)?{_ID}(?![\d.])')
_OF_A_SIGNAL = re.compile(r'\s*([^\s":;]+)\s*:?')
_OF_THE_WHOLE = re.compile(r'\s*(?:(BO_|SG_|BU_|EV_)\s+(\w*)\s*)?"([^"]*)"\s*(?:BU_\s+(\w+))?(.*)', re.DOTALL)
_ABOUT_A_SIGNAL = ("VAL_", "SIG_VALTYPE_", "SG_MUL_VAL_")
_ABOUT_A_MESSAGE = (*_ABOUT_A_SIGNAL, "CM_", "BA_", "BO_TX_BU_")
_FRAME_FORMATS = {"3": "J1939PG", "14": "StandardCAN_FD", "15": "ExtendedCAN_FD"}  # where the file does not list them
_UNPLACED_SIGNALS = "VECTOR__INDEPENDENT_SIG_MSG"


def read_dbc(text: str, path: Path) -> DbcDatabase:
    return _Reader(text, path).catalogue


class _Reader:
    def __init__(self, text: str, path: Path) -> None:
        self.catalogue = catalogue = DbcDatabase(path)
        catalogue.as_dbc = lambda: text
        self._text, self._counted = text, (0, 1)
        self._further: dict[int, list[Statement]] = defaultdict(list)  # by the address of their message
        self._attributes: dict[str, str] = {}  # of the whole, and the defaults
        self._frame_formats, self._tables = _FRAME_FORMATS, dict[str, str]()
        self._node_names: dict[str, str] = {}
        heads, known = [], False
        for statement in statements(text):
            known |= bool(statement.keyword)
            if statement.keyword == "BO_":
                heads.append(statement)
            else:
                self._file(statement)
        for head in heads:
            self._list(head)
        self._warn_of_orphans()
        if not catalogue and (catalogue.warnings or not known):
            problem = catalogue.warnings[0].partition(", so it")[0] if catalogue.warnings else f"{path}: it is empty"
            raise InputError(f"{problem}, and no message can be read; is it a DBC?")
        catalogue.bitrate = int(min(number(self._attributes.get("Baudrate")) or 0, 1e9)) or None

    def _file(self, statement: Statement) -> None:
        keyword, start, end = statement
        found = _OF_A_MESSAGE.match(self._text, start, end) if keyword in _ABOUT_A_MESSAGE else None
        if found and (found[2] or keyword not in ("CM_", "BA_")):
            self._further[_address(found[3])].append(statement)
            return
        body = self._text[start:end]
        if not keyword:
            self._warn(start, f"{_shown(body)} is not a statement of a DBC, so it is left out")
        elif keyword == "VAL_TABLE_" and (found := _OF_A_SIGNAL.match(body)):
            self._tables[found[1]] = body[found.end() :]
        elif keyword == "BA_DEF_" and re.match(r'\s*BO_\s*"VFrameFormat"\s*ENUM', body):
            self._frame_formats = {str(n): name for n, name in enumerate(re.findall(r'"([^"]*)"', body)[1:])}
        elif keyword in ("CM_", "BA_", "BA_DEF_DEF_") and (found := _OF_THE_WHOLE.match(body)):
            kind, node, quoted, of_node, rest = found.groups()
            if keyword == "CM_" and kind == "BU_":
                self.catalogue.node_comments[node] = quoted
            elif keyword == "CM_" and not kind:
                self.catalogue.comment += f"{quoted}\n"
            elif of_node and quoted == "SystemNodeLongSymbol":
                self._node_names[of_node] = _value(rest)
            elif keyword != "CM_" and not of_node and (keyword == "BA_" or quoted not in self._attributes):
                self._attributes[quoted] = _value(rest)

    def _list(self, head: Statement) -> None:
        warn = partial(self._warn, head.start)
        if not (found := _MESSAGE.match(self._text, head.start, head.end)):
            warn(f"the message {_shown(self._text[head.start : head.start + 99])} cannot be read, so it is left out")
            return
        given, name, length, address = _whole(found[1]), found[2], _whole(found[3]), _address(found[1])
        if name == _UNPLACED_SIGNALS:
            return
        for _, start, end in self._further.get(address, ()) if len(name) >= 32 else ():
            if long := re.match(r'\s*"SystemMessageLongSymbol"[^"]*"([^"]+)"', self._text[start:end]):
                name = long[1]
        if given & ~(1 << 31) > ID_BITS or length > MAX_BYTES:
            flaw = f"is {length} bytes long" if length > MAX_BYTES else f"has the ID {given}, beyond 29 bits"
            self.catalogue.left_out[name] = f"message {name} {flaw}"
            warn(f"message {name} {flaw}, so it is left out")
            return
        if LAST_STANDARD_ID < given <= ID_BITS:
            warn(f"message {name} has an ID beyond 11 bits without bit 31, and is taken as having 29")
        self.catalogue.add(name, address, partial(self._build, found, head.end), warn)

    def _warn_of_orphans(self) -> None:
        for address in self._further.keys() - self.catalogue.addresses.values():
            for keyword, start, end in [s for s in self._further[address] if s.keyword in _ABOUT_A_SIGNAL][:1]:
                shown = " ".join([keyword, *self._text[start:end].split()[:2]])
                self._warn(
                    start, f"{shown} is for a signal of no message, so it is left out with any others of that ID"
                )

    def _build(self, head: re.Match[str], end: int, name: str) -> ValidMessage:
        address = _address(head[1])
        notes = self._notes(address)
        signals, markers, places, left_out = [], [], [], {}
        for found in SIGNAL.finditer(self._text, head.end(), end):
            if not found[1]:
                continue
            if read := read_signal(found[1], notes.__getitem__, partial(self._warn, found.start())):
                signals.append(read[0])
                markers.append(read[1])
                places.append(found.start())
            else:
                signal = re.split(r"[\s:]", found[1])[0]
                left_out[signal] = f"signal {signal} of {name} cannot be read"
                self._warn(found.start(), f"{left_out[signal]}, so it is left out")

        def warn(index: int, text: str) -> None:
            self._warn(places[index], text)

        place_on_pages(signals, markers, warn)
        attributes = self._attributes | notes[""].attributes
        form = attributes.get("VFrameFormat", "")
        form = self._frame_formats.get(form, form)
        senders = (node for node in (head[4], *notes[""].senders) if node and node != "Vector__XXX")
        cycle_ms = number(attributes.get("GenMsgCycleTime")) or 0
        return repaired(
            signals,
            warn,
            left_out,
            name=name,
            frame_id=address & ID_BITS,
            is_extended_frame=address >= EXTENDED,
            is_fd=form.endswith("CAN_FD"),
            length=_whole(head[3]),
            senders=list(dict.fromkeys(self._node_names.get(node, node) for node in senders)),
            cycle_time=cycle_ms if 1 <= cycle_ms < 1e12 else None,
            comment=notes[""].comment,
            protocol="j1939" if "J1939" in f"{form} {attributes.get('ProtocolType')}".upper() else None,
        )

    def _notes(self, address: int) -> dict[str, Notes]:
        """By the signal's name, and under "" for the message."""
        notes: dict[str, Notes] = defaultdict(Notes)
        for keyword, start, end in self._further.get(address, ()):
            found = _OF_A_MESSAGE.match(self._text, start, end)
            assert found
            rest, about = self._text[found.end() : end], notes[""]
            if found[2] == "SG_" or keyword in _ABOUT_A_SIGNAL:
                if not (signal := _OF_A_SIGNAL.match(rest)):
                    continue
                rest, about = rest[signal.end() :], notes[signal[1]]
            match keyword:
                case "CM_":
                    about.comment = _value(rest)
                case "BA_":
                    about.attributes[found[1]] = _value(rest)
                case "VAL_":
                    about.choices = self._tables.get(_value(rest), rest)
                case "SIG_VALTYPE_":
                    about.is_float = _value(rest) in ("1", "2")
                case "SG_MUL_VAL_":
                    about.multiplexer, about.pages = [*rest.split(maxsplit=1), "", ""][:2]
                case "BO_TX_BU_":
                    about.senders += re.findall(r"\w+", rest)
        return notes

    def _warn(self, position: int, text: str) -> None:
        counted, line = self._counted  # flaws mostly come in order, so little is counted twice
        line += self._text.count("\n", counted, position) - self._text.count("\n", position, counted)
        self._counted = position, line
        self.catalogue.warn(line, text)


def _whole(digits: str) -> int:
    return int(digits, 16 if digits[:2] in ("0x", "0X") else 10)


def _address(digits: str) -> int:
    given = _whole(digits)
    return given if given <= LAST_STANDARD_ID else given & ~(1 << 31) | EXTENDED


def _value(text: str) -> str:
    return text.strip().removesuffix(";").strip().removeprefix('"').removesuffix('"').replace('\\"', '"')


def _shown(text: str) -> str:
    return ascii(text.strip().partition("\n")[0][:40])
