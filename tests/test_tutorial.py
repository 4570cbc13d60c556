"""The tutorial's files are saved as it says, and its tests print what it shows."""

import os
import re
import shlex
import sys
from pathlib import Path

import pytest

from bmsnode.files import bundled

TUTORIAL = bundled.ROOT / "docs" / "tutorial.md"
# A block is saved or changed if the sentence before it ends with the name of a file.
BLOCK = re.compile(r"(?:`(?P<file>\S+)`:\n\n)?```(?P<language>\w+)\n(?P<text>.*?)```", re.DOTALL)
OMISSION = "…\n"


def apply_diff(path, diff):
    text = path.read_text()
    for hunk in diff.split(OMISSION):
        lines = hunk.splitlines(keepends=True)
        before = "".join(line[1:] for line in lines if not line.startswith("+"))
        after = "".join(line[1:] for line in lines)
        assert text.count(before) == 1
        text = text.replace(before, after)
    path.write_text(text)


def unwrapped(text):
    return " ".join(text.split())


@pytest.mark.long
def test_each_test_of_the_tutorial_prints_what_the_tutorial_shows(finished, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    exit_codes = []
    for block in BLOCK.finditer(TUTORIAL.read_text()):
        text = block["text"]
        if block["language"] == "diff":
            apply_diff(Path(block["file"]), text)
        elif block["file"]:
            Path(block["file"]).write_text(text)
        elif text.startswith("$ bmsnode test "):
            command, _, shown = text.removeprefix("$ bmsnode ").partition("\n")
            result = finished(*shlex.split(command))
            for part in shown.split(OMISSION):
                assert unwrapped(part) in unwrapped(result.stdout), result.stderr
            exit_codes.append(result.returncode)
    assert exit_codes == [0, 1, 0, 0, 0]
