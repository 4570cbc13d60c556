"""This module runs `SCRIPT`, `-m MODULE` or `-c CODE` as Python itself does, in an interpreter that already runs."""

import builtins
import pkgutil
import runpy
import sys
from importlib.machinery import PathFinder, SourceFileLoader, SourcelessFileLoader
from pathlib import Path
from types import ModuleType

from bmsnode.api.virtual_time.references import top_level_package


class MainModule:
    """The user's program, with its arguments."""

    def __init__(self, program: list[str]) -> None:
        self._program = program
        self._is_script = program[0] not in ("-m", "-c")
        # Python can also run a folder or a ZIP file that contains `__main__.py`.
        self._is_archive = self._is_script and pkgutil.get_importer(program[0]) is not None

    def shadowed_modules(self, names: set[str]) -> set[str]:
        """Return those of the modules in whose place the program would import a file from its own folder."""
        folders = self._first_path_entries()
        shadowed = set()
        for package in set(map(top_level_package, names)) - {"bmsnode", *sys.builtin_module_names}:
            spec = PathFinder.find_spec(package, folders)
            # A folder without `__init__.py` has no loader, and hides nothing.
            if spec and spec.loader and spec.origin != getattr(sys.modules.get(package), "__file__", spec.origin):
                shadowed.add(package)
        return {name for name in names if top_level_package(name) in shadowed}

    def run(self) -> None:
        """Run the program in a fresh `__main__`. Its exceptions pass through."""
        module = ModuleType("__main__")
        namespace = vars(module)
        namespace["__builtins__"] = builtins
        sys.modules["__main__"] = module
        sys.path[:0] = self._first_path_entries()
        # The server's own script came just before the program.
        del sys.orig_argv[-len(self._program) - 1]

        # `runpy` has no public function that runs a module in the real `__main__`. Python's own start calls this one.
        run_module_as_main = vars(runpy)["_run_module_as_main"]
        if self._is_script:
            sys.argv = list(self._program)
            if self._is_archive:
                run_module_as_main("__main__", alter_argv=False)
            else:
                _run_script(Path(self._program[0]).absolute(), namespace)
            return

        option, value, *arguments = self._program
        sys.argv = [option, *arguments]
        if option == "-m":
            run_module_as_main(value)
        else:
            exec(compile(value, "<string>", "exec"), namespace)

    def _first_path_entries(self) -> list[str]:
        """Return what Python puts at the start of `sys.path` for this program."""
        first_word = self._program[0]
        if self._is_archive:
            return [str(Path(first_word).absolute())]
        if sys.flags.safe_path:
            return []
        if self._is_script:
            return [str(Path(first_word).resolve().parent)]
        if first_word == "-m":
            return [str(Path.cwd())]
        return [""]


def _run_script(path: Path, namespace: dict[str, object]) -> None:
    namespace.update(__file__=str(path), __cached__=None)
    if path.suffix == ".pyc":
        code = SourcelessFileLoader("__main__", str(path)).get_code("__main__")
    else:
        namespace["__loader__"] = SourceFileLoader("__main__", str(path))
        code = compile(path.read_bytes(), path, "exec")
    assert code
    exec(code, namespace)
