"""Tests a compiled program, which says 001# when it is ready, and answers each frame 100#N with 101#N+1."""

import os
import subprocess

from wire import classic, raw


def test_the_program_answers_through_its_filter_and_exits():
    with raw() as peer, subprocess.Popen([os.environ["RESPONDER"], "vcan0"]) as program:
        try:
            assert peer.recv(100) == classic(0x001)
            for number in range(1, 100):
                peer.send(classic(0x200, b"\xff"))
                peer.send(classic(0x100, bytes([number])))
                assert peer.recv(100) == classic(0x101, bytes([number + 1]))
            peer.send(classic(0x100))
            assert program.wait(30) == 0
        finally:
            program.kill()


def test_a_missing_interface_is_an_error():
    assert subprocess.run([os.environ["RESPONDER"], "vcan9"], timeout=30).returncode == 1
