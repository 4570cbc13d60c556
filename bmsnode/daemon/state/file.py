"""The state file keeps one node's SOC, counters and saved settings across restarts.

The file is versioned JSON in the folder that --state-dir names, and it is replaced atomically. A lock file beside it
keeps a second daemon out. A file that cannot be restored is never overwritten, so the user can still fix the file.
"""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import GenericAlias
from typing import Any, Literal
from urllib.parse import quote

from pydantic import Field

from bmsnode.errors import InputError
from bmsnode.files import bundled
from bmsnode.files.document import Document
from bmsnode.files.text import read_text, write_error
from bmsnode.firmware.settings import SAVED_SECTION, changed
from bmsnode.protocols.services.registry import SERVICES
from bmsnode.schema import Section, extended
from bmsnode.sim.node import Node

FORMAT = 2
_MAX_NAME_CHARACTERS = 200
_MAX_FILE_MIB = 1
_SAME_CHEMISTRY_V = 0.1  # Two cells whose nominal voltages differ by less than this have the same chemistry.


def _nvm_value_types() -> dict[str, type]:
    """Return the name of each section of the non-volatile memory, and the type of the section's values."""
    value_types: dict[str, type] = {SAVED_SECTION: float}
    for service in SERVICES.values():
        value_types.update(service.saved)
    return value_types


_NVM_VALUE_TYPES = _nvm_value_types()


class _PackIdentity(Section):
    """The cells of a pack. Saved state is restored only to a pack with the same cells."""

    cells: int
    cell: str
    cell_nominal_v: float

    def __str__(self) -> str:
        return f"{self.cells} {self.cell} cells of {self.cell_nominal_v:g} V"

    def matches(self, other: "_PackIdentity") -> bool:
        """Return whether two packs have the same number and the same kind of cells.

        A user's cell file may be moved or fitted again, so its name does not count. Only its voltage counts.
        """
        both_are_bundled = {self.cell, other.cell} <= set(bundled.names("cell"))
        if both_are_bundled and self.cell != other.cell:
            return False
        same_chemistry = abs(self.cell_nominal_v - other.cell_nominal_v) < _SAME_CHEMISTRY_V
        return self.cells == other.cells and same_chemistry


class _SavedState(Section):
    """The keys of a state file, apart from the sections of the non-volatile memory."""

    format: Literal[1, 2]
    pack: _PackIdentity | None = None  # Format 1 does not have this key.
    soc_percent: float = Field(ge=0, le=100)  # This is the gauge's estimate.
    true_soc_percent: float = Field(ge=0, le=100)  # This is the charge in the simulated cells.
    cycles: float = Field(ge=0)
    charged_wh: float = Field(default=0, ge=0)
    discharged_wh: float = Field(default=0, ge=0)


def _nvm_sections(saved: _SavedState) -> dict[str, dict[str, Any]]:
    return {name: getattr(saved, name) for name in _NVM_VALUE_TYPES}


def _file_model() -> type[_SavedState]:
    """Return the model of a whole file: _SavedState, and an optional key for each section of non-volatile memory."""
    section_fields: dict[str, Any] = {}
    for name, value_type in _NVM_VALUE_TYPES.items():
        section_type = GenericAlias(dict, (str, value_type))
        section_fields[name] = (section_type, {})
    return extended("Saved", _SavedState, section_fields)


class StateFile:
    """The state file of one node. The file is locked from construction until `close`."""

    def __init__(self, folder: Path, node: Node) -> None:
        file_name = quote(node.name, safe="")[:_MAX_NAME_CHARACTERS]
        self.path = folder / f"{file_name}.json"
        # This becomes False if the file cannot be restored. Such a file must not be replaced.
        self.usable = True
        self._node = node
        pack = node.config.pack
        self._pack_identity = _PackIdentity(
            cells=pack.cells,
            cell=bundled.named("cell", pack.cell) or pack.cell,
            cell_nominal_v=round(node.gauge.nominal_cell_v, 2),
        )
        self._take_lock(folder)

    def close(self) -> None:
        """Release the lock."""
        self._lock_file.close()

    def restore(self, log_line: Callable[[str], None]) -> None:
        """Load the saved state into the node, if the file exists. Log what was restored, or why nothing was."""
        if not os.path.lexists(self.path):
            return
        try:
            saved = self._read()
        except InputError as error:
            self.usable = False
            log_line(f"{error}. The file is kept as it is; nothing is restored or saved until it is fixed or moved")
            return
        node = self._node
        node.nvm.sections = _nvm_sections(saved)
        node.pack.set_soc(saved.true_soc_percent / 100)
        node.gauge.soc_percent = saved.soc_percent
        node.gauge.cycles = saved.cycles
        node.gauge.charged_wh = saved.charged_wh
        node.gauge.discharged_wh = saved.discharged_wh
        log_line(f"saved state in {self.path} overrides the configuration: {_describe_overrides(saved)}")

    def snapshot(self) -> dict[str, Any]:
        """Return the node's present state, as the file stores it."""
        node = self._node
        return {
            "format": FORMAT,
            "pack": self._pack_identity.model_dump(),
            "soc_percent": round(node.gauge.soc_percent, 2),
            "true_soc_percent": round(max(0, min(100, node.pack.soc * 100)), 2),
            "cycles": round(node.gauge.cycles, 4),
            "charged_wh": round(node.gauge.charged_wh, 2),
            "discharged_wh": round(node.gauge.discharged_wh, 2),
            **node.nvm.sections,
        }

    def write(self, snapshot: dict[str, Any]) -> None:
        """Write a snapshot, and block until it is on the disk. A kill at any instant leaves the old or the new file."""
        new_path = self.path.with_suffix(".new")
        with new_path.open("w", encoding="utf-8") as file:
            file.write(json.dumps(snapshot, indent=2) + "\n")
            file.flush()
            os.fsync(file.fileno())
        new_path.replace(self.path)
        # The rename is on the disk only when the folder is on the disk.
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _take_lock(self, folder: Path) -> None:
        """Create the folder and lock the node's lock file. Raise InputError if another daemon holds the lock."""
        import fcntl  # Windows has no fcntl.

        try:
            with suppress(FileExistsError):  # If the path is not a folder, opening the lock file reports that.
                folder.mkdir(parents=True)
            self._lock_file = self.path.with_suffix(".lock").open("w")
        except OSError as error:
            raise write_error(folder, error) from None
        try:
            fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self.close()
            raise InputError(f"{self.path} is in use by another bmsnode; give each its own --state-dir") from None

    def _read(self) -> _SavedState:
        """Return the file's content. Raise InputError if the file is damaged, or does not fit the node."""
        text = read_text(self.path, _MAX_FILE_MIB)
        try:
            saved = Document(json.loads(text)).parse(_file_model())
            self._check_fits_node(saved)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.path}: damaged: {error}") from None
        return saved

    def _check_fits_node(self, saved: _SavedState) -> None:
        if saved.pack and not saved.pack.matches(self._pack_identity):
            raise InputError(f"saved for a pack of {saved.pack}, but this one has {self._pack_identity}")
        sections = _nvm_sections(saved)
        changed(self._node.config, sections[SAVED_SECTION])  # This raises InputError if the settings are not valid.
        for service in self._node.services:
            service.check_saved(sections)


def _describe_overrides(saved: _SavedState) -> str:
    """List the saved values that take the place of the configuration's values."""
    overrides = {"pack.soc_percent": round(saved.soc_percent, 1)}
    for section, values in _nvm_sections(saved).items():
        for key, value in values.items():
            if section == SAVED_SECTION:
                overrides[key] = value
            else:
                overrides[f"{section} {key}"] = value
    return ", ".join(f"{key} = {value:.10g}" for key, value in overrides.items())
