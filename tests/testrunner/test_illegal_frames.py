"""`bmsnode test` fails a program that sends an illegal frame on the built-in bus."""

import pytest


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("400 9 2 0 0 0 0 0 0 0 0", "400#020000000000000000: a classic frame has at most 8 bytes, and this one has 9"),
        ("20000400 1 2", "20000400#02: its ID does not fit into the 29 bits of an extended frame"),
    ],
)
def test_the_frame_is_dropped_and_shown(cli, write, program, words, reason):
    scenario = write("s.yaml", "steps: [wait_s: 2, expect: charge_enabled]")
    result = cli("test", scenario, *program(f"bus.sendall(b'< send {words} >'); time.sleep(99)"))
    assert result.exit_code == 1
    assert f"the DUT sent the illegal frame {reason}" in " ".join(result.stdout.split())


def test_the_frame_is_not_blamed_on_the_configuration(cli, write, program):
    scenario = write("s.yaml", "steps: [{expect: asked_a > 1, within_s: 2}]")
    result = cli("test", scenario, *program("bus.sendall(b'< send 310 9 0 0 0 0 0 0 0 0 0 >'); time.sleep(99)"))
    assert result.exit_code == 1 and "illegal frame 310#" in result.stdout
