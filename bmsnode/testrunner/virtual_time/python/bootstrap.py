"""This script starts the fork server in the user's interpreter. Its arguments are the user's program and arguments.

An old Python 3 must be able to read the script, so that it can report that it is too old.
"""

import sys

_OLDEST_PYTHON = (3, 11)
_CONNECTION = 0  # Standard input is the socket to bmsnode.


def main() -> None:
    """Check the interpreter, and serve bmsnode's requests."""
    if not getattr(sys.flags, "safe_path", False):
        del sys.path[0]  # This is the folder of this script.
    modules_at_start = set(sys.modules)
    if sys.version_info < _OLDEST_PYTHON:
        _refuse("--virtual-time needs Python 3.11 or newer, and this is " + sys.version.split()[0])
    try:
        can = __import__("can")
    except ImportError as error:
        remedy = "install it with `" + sys.executable + " -m pip install python-can`"
        _refuse("--virtual-time needs python-can in this Python (" + str(error) + "); " + remedy)

    if not hasattr(can, "CanOperationError"):
        _refuse("--virtual-time needs python-can 4 or newer, and this Python has " + can.__version__)

    _load_bmsnode()
    from bmsnode.testrunner.virtual_time.python.fork_server import serve

    serve(sys.argv[1:], modules_at_start)


def _load_bmsnode() -> None:
    """Import the bmsnode that holds this script, without putting the packages beside it on the program's path."""
    from importlib.util import module_from_spec, spec_from_file_location
    from pathlib import Path

    package_folder = Path(__file__).parents[3]
    spec = spec_from_file_location("bmsnode", package_folder / "__init__.py")
    if spec and spec.loader:
        sys.modules["bmsnode"] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules["bmsnode"])


def _refuse(reason: str) -> None:
    """Answer bmsnode's first request with the reason why no program can start, and exit."""
    import os

    os.read(_CONNECTION, 1)
    os.write(_CONNECTION, ("unstartable " + " ".join(reason.split()) + "\n").encode())
    sys.exit(1)


if __name__ == "__main__":
    main()
