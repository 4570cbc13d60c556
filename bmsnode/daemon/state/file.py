"""What a node keeps across restarts: one versioned JSON file, replaced atomically."""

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
from bmsnode.files.text import read_text, unwritable
from bmsnode.firmware.settings import SAVED_SECTION, changed
from bmsnode.protocols.services.registry import SERVICES
from bmsnode.schema import Section, extended
from bmsnode.sim.node import Node

FORMAT = 2
_MAX_NAME = 200
_SAME_CHEMISTRY_V = 0.1
_SECTIONS = {SAVED_SECTION: float} | {name: of for kind in SERVICES.values() for name, of in kind.saved.items()}


class _Built(Section):
    """What the pack was made of."""

    cells: int
    cell: str
    cell_nominal_v: float

    def __str__(self) -> str:
        return f"{self.cells} {self.cell} cells of {self.cell_nominal_v:g} V"

    def fits(self, other: "_Built") -> bool:
        """A cell file may be moved or fitted again, so two of those are told apart by their voltage."""
        renamed = self.cell != other.cell and {self.cell, other.cell} <= set(bundled.names("cell"))
        alike = abs(self.cell_nominal_v - other.cell_nominal_v) < _SAME_CHEMISTRY_V
        return self.cells == other.cells and alike and not renamed


class _SavedPack(Section):
    format: Literal[1, 2]
    pack: _Built | None = None  # format 1 does not say
    soc_percent: float = Field(ge=0, le=100)
    true_soc_percent: float = Field(ge=0, le=100)
    cycles: float = Field(ge=0)
    charged_wh: float = Field(default=0, ge=0)
    discharged_wh: float = Field(default=0, ge=0)


def _sections(saved: _SavedPack) -> dict[str, dict[str, Any]]:
    return {name: getattr(saved, name) for name in _SECTIONS}


class StateFile:
    def __init__(self, folder: Path, node: Node) -> None:
        import fcntl  # here, as Windows has none

        self.path = folder / f"{quote(node.name, safe='')[:_MAX_NAME]}.json"
        self.usable = True  # False: the file is one that we cannot read, and so must not replace
        self._node = node
        pack = node.config.pack
        cell = bundled.named("cell", pack.cell) or pack.cell
        self._built = _Built(cells=pack.cells, cell=cell, cell_nominal_v=round(node.gauge.nominal_cell_v, 2))
        try:
            with suppress(FileExistsError):  # then the next line says that it is not a folder
                folder.mkdir(parents=True)
            self._lock = self.path.with_suffix(".lock").open("w")
        except OSError as error:
            raise unwritable(folder, error) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self.close()
            raise InputError(f"{self.path} is in use by another bmsnode; give each its own --state-dir") from None

    def close(self) -> None:
        self._lock.close()

    def restore(self, log_line: Callable[[str], None]) -> None:
        if not os.path.lexists(self.path):
            return
        node = self._node
        try:
            saved = self._read()
        except InputError as error:
            self.usable = False
            log_line(f"{error}. The file is kept as it is; nothing is restored or saved until it is mended or moved")
            return
        node.nvm.sections = _sections(saved)
        node.pack.set_soc(saved.true_soc_percent / 100)
        node.gauge.soc_percent, node.gauge.cycles = saved.soc_percent, saved.cycles
        node.gauge.charged_wh, node.gauge.discharged_wh = saved.charged_wh, saved.discharged_wh
        overrides = {"pack.soc_percent": round(saved.soc_percent, 1)}
        for section, values in node.nvm.sections.items():
            prefix = "" if section == SAVED_SECTION else f"{section} "
            overrides |= {prefix + key: value for key, value in values.items()}
        listed = ", ".join(f"{key} = {value:.10g}" for key, value in overrides.items())
        log_line(f"saved state in {self.path} overrides the configuration: {listed}")

    def snapshot(self) -> dict[str, Any]:
        node = self._node
        return {
            "format": FORMAT,
            "pack": self._built.model_dump(),
            "soc_percent": round(node.gauge.soc_percent, 2),
            "true_soc_percent": round(max(0, min(100, node.pack.soc * 100)), 2),
            "cycles": round(node.gauge.cycles, 4),
            "charged_wh": round(node.gauge.charged_wh, 2),
            "discharged_wh": round(node.gauge.discharged_wh, 2),
            **node.nvm.sections,
        }

    def write(self, snapshot: dict[str, Any]) -> None:
        """Blocks until it is on the disk. A kill at any instant leaves the old file or the new one."""
        draft = self.path.with_suffix(".new")
        with draft.open("w", encoding="utf-8") as file:
            file.write(json.dumps(snapshot, indent=2) + "\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)  # the rename is safe only once the folder is
        finally:
            os.close(folder)

    def _read(self) -> _SavedPack:
        model = extended(
            "Saved", _SavedPack, {name: (GenericAlias(dict, (str, of)), {}) for name, of in _SECTIONS.items()}
        )
        text = read_text(self.path, 1)
        try:
            saved = Document(json.loads(text)).parse(model)
            if saved.pack and not saved.pack.fits(self._built):
                raise InputError(f"saved for a pack of {saved.pack}, but this one has {self._built}")
            changed(self._node.config, _sections(saved)[SAVED_SECTION])
            for service in self._node.services:
                service.check_saved(_sections(saved))
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.path}: damaged: {error}") from None
        return saved
