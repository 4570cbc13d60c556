"""The error for a missing extra gives a command that needs no clone, and that never fetches bmsnode itself."""

import sys
from importlib import metadata

import pytest

from bmsnode import extras
from bmsnode.files import bundled

REQUIREMENTS = ["rich>=13", "numpy>=1.26; extra == 'fit'", 'scipy>=1.11; extra == "fit"', "build; extra == 'test'"]


@pytest.fixture(autouse=True)
def installation(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my venv/python")
    monkeypatch.setattr(metadata, "requires", lambda _: REQUIREMENTS)
    monkeypatch.setattr(extras, "find_spec", lambda _: True)


def message():
    return str(extras.needs_extra("fit", ImportError(name="scipy")))


def test_the_command_names_the_libraries_and_this_interpreter():
    assert message() == "scipy is not installed; run: '/my venv/python' -m pip install 'numpy>=1.26' 'scipy>=1.11'"


@pytest.mark.parametrize(
    ("uv", "start"), [("/bin/uv", "uv pip install --python '/my venv/python' "), (None, "-m ensurepip && ")]
)
def test_an_environment_without_pip_gets_another_command(monkeypatch, uv, start):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    monkeypatch.setattr(extras.shutil, "which", lambda _: uv)
    assert start in message()


def test_a_clone_that_is_not_installed_is_named_by_its_path(monkeypatch):
    monkeypatch.setattr(metadata, "requires", metadata.distribution)
    monkeypatch.setattr(metadata.Distribution, "discover", lambda **_: iter([]))
    assert message().endswith(f"--editable '{bundled.ROOT}[fit]'")
