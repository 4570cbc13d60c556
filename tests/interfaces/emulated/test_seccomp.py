"""The numbers for both processors are checked against the kernel's headers, as only one processor can run here."""

import os
import re
from pathlib import Path

import pytest

from bmsnode.errors import InputError
from bmsnode.interfaces.emulated.availability import check_platform
from bmsnode.interfaces.emulated.seccomp import ARCHITECTURES


@pytest.mark.parametrize(
    ("machine", "header"), [("x86_64", "x86_64-linux-gnu/asm/unistd_64.h"), ("aarch64", "asm-generic/unistd.h")]
)
def test_the_system_calls_have_the_kernels_numbers(machine, header):
    path = Path("/usr/include", header)
    if not path.exists():
        pytest.skip(f"{path} is not installed")
    numbers = {name: int(number) for name, number in re.findall(r"#define __NR_(\w+)\s+(\d+)", path.read_text())}
    calls = ARCHITECTURES[machine].calls
    assert calls.keys() == ARCHITECTURES["x86_64"].calls.keys()
    assert calls == {name: numbers[name] for name in calls}


@pytest.mark.parametrize(
    ("release", "machine", "reason"),
    [("5.4.0-42-generic", "x86_64", "Linux 5.9 or newer"), ("6.1.0", "armv7l", "x86-64 or aarch64")],
)
def test_an_unsuitable_machine_gets_the_alternatives(monkeypatch, release, machine, reason):
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(("Linux", "host", release, "", machine)))
    with pytest.raises(InputError, match=f"{reason}.*--iface vcan0"):
        check_platform()
