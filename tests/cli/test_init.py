"""`bmsnode init` writes an example, and prints a command that works as it is printed."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from bmsnode.files import bundled
from bmsnode.tools.examples import EXAMPLES

ONE_TEST_CASE = {"charger": "limit-zero", "load": "limit-zero", "monitor": "values-rest", "gateway": "values-rest"}


def run_one_test_case(command, pattern):
    command = command.replace(" --virtual-time ", f" --virtual-time --only '{pattern}' ")
    result = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.startswith("passed")


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(bundled.ROOT))
    monkeypatch.delenv("UV", raising=False)


@pytest.mark.parametrize(
    ("kind", "folder"), [("charger", "."), ("load", "-it's a $folder"), ("monitor", "a/b"), ("gateway", "größe;*")]
)
def test_the_printed_command_works_with_nothing_on_the_path(cli, monkeypatch, kind, folder):
    monkeypatch.setenv("PATH", "/nonexistent")
    result = cli("init", kind, "--", folder)
    assert result.exit_code == 0
    run_one_test_case(result.stdout, ONE_TEST_CASE[kind])


@pytest.mark.skipif(not shutil.which("cc"), reason="cc is not installed")
@pytest.mark.parametrize("folder", [".", "@my firmware"])
def test_the_printed_command_builds_and_tests_the_firmware(cli, folder):
    result = cli("init", "firmware", folder)
    assert "C compiler" in result.stderr
    run_one_test_case(result.stdout, "limit-zero")


def test_a_missing_compiler_is_named(cli, monkeypatch):
    monkeypatch.setenv("PATH", "/nonexistent")
    assert "needs a C compiler, and none was found" in cli("init", "firmware").stderr


def test_short_names_are_printed_only_if_they_lead_to_this_installation(cli, write, monkeypatch, tmp_path):
    for name in ("ours", "other"):
        write(f"{name}/bmsnode", "").chmod(0o755)
        (tmp_path / name / "python").symlink_to(sys.executable)
    monkeypatch.setattr(sys, "executable", f"{tmp_path}/ours/python")
    monkeypatch.setattr(sys, "argv", [f"{tmp_path}/ours/bmsnode"])

    monkeypatch.setenv("PATH", f"{tmp_path}/ours")
    printed = cli("init", "load", "a").stdout
    assert printed == "bmsnode test load --config a/load.yaml --virtual-time -- python a/load.py\n"

    monkeypatch.setenv("PATH", f"{tmp_path}/other:{tmp_path}/ours")
    printed = cli("init", "load", "b").stdout
    assert printed.startswith(f"{tmp_path}/ours/bmsnode test ")
    assert printed.endswith(f" -- {tmp_path}/ours/python b/load.py\n")


@pytest.mark.parametrize(("kind", "name"), [("charger", "charger.dbc"), ("firmware", "firmware")])
def test_nothing_is_written_if_a_file_would_be_overwritten(cli, write, tmp_path, kind, name):
    own_file = write(name, "mine")
    result = cli("init", kind)
    assert result.exit_code == 2
    assert f"{name} already exists" in result.stderr
    assert list(tmp_path.iterdir()) == [own_file]
    assert own_file.read_text() == "mine"


def test_a_dangling_link_is_not_followed(cli):
    Path("load.py").symlink_to("elsewhere")
    assert cli("init", "load").exit_code == 2
    assert not Path("elsewhere").exists()


@pytest.mark.parametrize(
    ("folder", "message"),
    [("file", "cannot write"), ("a\nb", "cannot be printed"), ("{channel}", "would replace {channel}")],
)
def test_an_unusable_folder_is_refused(cli, write, tmp_path, folder, message):
    file = write("file", "")
    result = cli("init", "load", folder)
    assert result.exit_code == 2
    assert message in result.stderr
    assert list(tmp_path.iterdir()) == [file]


def test_the_wheel_holds_every_file_of_the_examples():
    project = tomllib.loads((bundled.ROOT / "pyproject.toml").read_text())
    included = project["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    for example in EXAMPLES.values():
        for file in example.files:
            assert included[f"examples/{file}"] == f"bmsnode/data/examples/{file}"
