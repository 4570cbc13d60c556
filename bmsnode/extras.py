"""This module tells the user how to install an extra, which is a group of optional libraries.

bmsnode is not on PyPI, so `pip install bmsnode[plot]` could fetch somebody else's package. The command that we print
names the libraries themselves, and the interpreter that needs them.
"""

import re
import shlex
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

from bmsnode.errors import InputError


def needs_extra(extra: str, error: ImportError) -> InputError:
    """Return the error that says which library is missing, and gives the command that installs the extra."""
    requirements = _requirements_of(extra)
    if not requirements:
        # Only a clone that runs without being installed has no metadata about its extras.
        clone = Path(__file__).resolve().parent.parent
        requirements = ["--editable", f"{clone}[{extra}]"]
    return InputError(f"{error.name} is not installed; run: {_installer()} {shlex.join(requirements)}")


def _requirements_of(extra: str) -> list[str]:
    """Return the libraries of an extra, with their versions, from the metadata of the installed bmsnode."""
    from importlib import metadata  # This import is slow, and only an error needs it.

    try:
        lines = metadata.requires("bmsnode") or []
    except metadata.PackageNotFoundError:
        return []
    requirements = []
    for line in lines:
        requirement, _, marker = line.partition(";")
        if re.search(rf"""extra == ['"]{extra}['"]""", marker):
            requirements.append(requirement.strip())
    return requirements


def _installer() -> str:
    """Return the start of a shell command that installs libraries for this interpreter."""
    python = shlex.quote(sys.executable)
    if find_spec("pip"):
        return f"{python} -m pip install"
    if shutil.which("uv"):
        return f"uv pip install --python {python}"
    return f"{python} -m ensurepip && {python} -m pip install"
