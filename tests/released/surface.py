"""The names that programs rely on. `python -m tests.released.surface` prints them, for a release's surface.json."""

import inspect
import json
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import click

import bmsnode
from bmsnode import ad7280a
from bmsnode.cli import main
from bmsnode.files import bundled
from bmsnode.sim.inputs import INPUTS
from bmsnode.suites import SUITES, cases_of
from tests.support import BMSNODE, Running

ROUTES = {"status": None, "node": None, "set": {"current_a": -1}, "command": {"name": "none"}}


@cache
def surface():
    """`names` may grow anywhere, and each list of `orders` only at its end."""
    readings = bmsnode.Simulation().readings
    orders = {
        "Readings": list(readings._fields),
        "Readings.fault": list(readings.fault._fields),
        "State": [f"{state.name}={state.value}" for state in bmsnode.State],
        "simulate --csv": _printed("simulate", "--duration", "0.1", "--csv", "-").splitlines()[0].split(","),
    }
    for name, method in inspect.getmembers(bmsnode.Simulation, inspect.isfunction):
        if name == "__init__" or not name.startswith("_"):
            orders[f"Simulation.{name}"] = list(inspect.signature(method).parameters)
    names = {
        "commands": list(_commands(main, "bmsnode")),
        "routes": list(_routes()),
        "python": [*bmsnode.__all__, *(f"ad7280a.{name}" for name in ad7280a.__all__)],
        "inputs": list(INPUTS),
        "checks": sorted(f"{suite}/{name}" for suite in SUITES for name in cases_of(suite)),
    }
    for kind in ("protocol", "scenario", "cell", "pack"):
        names[f"bundled {kind}s"] = bundled.names(kind)
    for kind in ("config", "scenario", "profile", "cell"):
        schema = json.loads(_printed("export", "schema", "--of", kind))
        names[f"{kind} keys"] = sorted(set(_file_keys(schema, schema.get("$defs", {}), "", ())))
    return {"names": names, "orders": orders}


def _printed(*arguments):
    return subprocess.run([*BMSNODE, *arguments], capture_output=True, text=True, check=True).stdout


def _commands(command, line):
    yield line
    for parameter in command.params:
        for flag in parameter.opts if isinstance(parameter, click.Option) else [f"<{parameter.name}>"]:
            yield f"{line} {flag}"
            yield from (f"{line} {flag} {choice}" for choice in getattr(parameter.type, "choices", ()))
    for name, inner in getattr(command, "commands", {}).items():
        yield from _commands(inner, f"{line} {name}")


def _routes():
    with tempfile.TemporaryDirectory() as folder:
        daemon = Running(Path(folder))
        try:
            daemon.ready()
            while daemon.call("node")["time_s"] < 1:
                pass
            for route, body in ROUTES.items():
                yield from sorted(set(_json_keys(daemon.call(route, body), f"/api/{route} ")))
        finally:
            daemon.stop()


def _json_keys(value, path):
    if isinstance(value, list):
        for item in value:
            yield from _json_keys(item, path)
    elif isinstance(value, dict) and not re.search(r"\.(signals|message_faults)$", path):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from _json_keys(inner, f"{path}.{key}")


def _file_keys(schema, definitions, path, inside):
    if not isinstance(schema, dict):
        return
    name = schema.get("$ref", "").rpartition("/")[2]
    if name in definitions and name not in inside:
        yield from _file_keys(definitions[name], definitions, path, (*inside, name))
    for key, inner in schema.get("properties", {}).items():
        yield f"{path}{key}"
        yield from _file_keys(inner, definitions, f"{path}{key}.", inside)
    parts = (*schema.get("anyOf", ()), *schema.get("allOf", ()))  # Older versions of pydantic wrap a $ref in allOf.
    for inner in (*parts, schema.get("items"), schema.get("additionalProperties")):
        yield from _file_keys(inner, definitions, path, inside)


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
