"""Asks for the DUT's values once, with an HTTP request or with a command."""

import asyncio
import os
import signal
from collections.abc import Mapping
from contextlib import suppress

import aiohttp

from bmsnode.testrunner.dut_output import plain_text
from bmsnode.testrunner.dut_process import describe_exit
from bmsnode.testrunner.outputs.reader import MAX_TEXT_BYTES

_LAST_WORDS_BYTES = 200
_CLEAN_UP_S = 1.0  # A process that has left the group may keep the pipes open.
# This script runs the command in $1. Its standard input is a pipe from bmsnode, which the kernel closes even if
# bmsnode is killed. The watcher then ends the whole process group.
_GUARDED_COMMAND = """
exec 3<&0 </dev/null
(read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 &
watcher=$!
/bin/sh -c "$1" 3<&-
status=$?
{ kill -KILL $watcher; wait $watcher; } 2>/dev/null
exit $status
"""


class PollError(Exception):
    """A poll has given no answer. The message says why."""


async def get(session: aiohttp.ClientSession, url: str) -> bytes:
    """Return the body at a URL, or raise PollError."""
    try:
        async with session.get(url, allow_redirects=False) as response:
            if response.status != 200:
                raise PollError(f"the server answered {response.status} {response.reason}")
            return await _read_all(response.content)
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise PollError(f"the request failed: {error}") from None


async def run_command(command: str, environment: Mapping[str, str]) -> bytes:
    """Return what a shell command prints, or raise PollError. No process of the command's group is left."""
    lifeline, own_lifeline = os.pipe()
    try:
        process = await asyncio.create_subprocess_exec(
            *("/bin/sh", "-c", _GUARDED_COMMAND, "sh", command),
            stdin=lifeline,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
            env=environment,
            start_new_session=True,
        )
        return await _answer_of(process)
    except (OSError, ValueError) as error:
        raise PollError(f"the command cannot start: {error}") from None
    finally:
        os.close(lifeline)
        os.close(own_lifeline)


async def _answer_of(process: asyncio.subprocess.Process) -> bytes:
    assert process.stdout and process.stderr
    last_complaint = asyncio.create_task(_read_end(process.stderr))
    try:
        answer = await _read_all(process.stdout)
        status = await process.wait()
    finally:
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        # asyncio releases the pipes only when they have been read to their end.
        readers = [last_complaint, asyncio.create_task(_read_end(process.stdout)), asyncio.create_task(process.wait())]
        _, unfinished = await asyncio.wait(readers, timeout=_CLEAN_UP_S)
        for reader in unfinished:
            reader.cancel()
    if status == 0:
        return answer
    last_words = answer
    if last_complaint not in unfinished:
        last_words = last_complaint.result() or answer
    last_line = b"".join(last_words.strip().splitlines()[-1:])
    raise PollError(f"the command {describe_exit(status)}: {plain_text(last_line[:_LAST_WORDS_BYTES])}".rstrip(": "))


async def _read_all(stream: asyncio.StreamReader | aiohttp.StreamReader) -> bytes:
    data = bytearray()
    while chunk := await stream.read(MAX_TEXT_BYTES):
        data += chunk
        if len(data) > MAX_TEXT_BYTES:
            raise PollError(f"the answer is longer than {MAX_TEXT_BYTES} bytes")
    return bytes(data)


async def _read_end(stream: asyncio.StreamReader) -> bytes:
    """Read a stream to its end, and return only the last bytes."""
    end = b""
    while chunk := await stream.read(MAX_TEXT_BYTES):
        end = (end + chunk)[-_LAST_WORDS_BYTES:]
    return end
