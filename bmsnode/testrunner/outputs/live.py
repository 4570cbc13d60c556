"""Runs the sources of the DUT's outputs during an attempt in real time."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import TYPE_CHECKING

import aiohttp

from bmsnode.daemon.real_time import RealTimeRun
from bmsnode.errors import InputError
from bmsnode.protocols.output_keys import MqttKeys
from bmsnode.sim.network import Network
from bmsnode.testrunner.dut_output import plain_text
from bmsnode.testrunner.outputs import polling
from bmsnode.testrunner.outputs.broker import LOOPBACK, running_broker
from bmsnode.testrunner.outputs.buffering import line_buffering
from bmsnode.testrunner.outputs.checks import PORT_PLACEHOLDER, broker_keys
from bmsnode.testrunner.outputs.reader import OutputReader, Source, sources_of
from bmsnode.ticks import SECOND_US, to_us

if TYPE_CHECKING:
    from bmsnode.testrunner.outputs.mqtt import MqttMessage

POLL_PERIOD_S = 0.25  # This is on the battery's clock.
POLL_TIMEOUT_REAL_S = 10.0
_STANDARD_MQTT_PORT = 1883
_BYTES_REMEMBERED = 1000


class LiveOutputs:
    """The broker, the subscription and the polls of one attempt."""

    def __init__(
        self,
        reader: OutputReader,
        network: Network,
        real_time: RealTimeRun,
        *,
        speed: float,
        on_error: Callable[[BaseException], None],
    ) -> None:
        self._reader = reader
        self._network = network
        self._real_time = real_time
        self._speed = speed
        self._on_error = on_error
        self._sources = sources_of(network)
        self._dut_settings = network.nodes[0].config.device
        self._mqtt_port: int | None = None
        self._reads_retained = False
        self._battery_is_on = asyncio.Event()
        # A poll that takes longer than this could make a DUT that reacts in time look late.
        self._slow_poll_us = to_us(max(2 * POLL_PERIOD_S, self._dut_settings.react_s / 2))
        self._poll_start_us: dict[Source, int] = {}  # These polls are waiting for their answer.
        self._last_slow_poll = ""
        self._last_slow_poll_end_us = 0

    async def open(self, stack: AsyncExitStack, command: Sequence[str]) -> None:
        """Start the broker and subscribe, if the outputs need that. Closing the stack ends both."""
        keys = broker_keys(self._network, command)
        if keys:
            # What an earlier run of the program has left on the broker says nothing about this run.
            self._reads_retained = not command
            await self._open_mqtt(stack, keys)

    def prepare_polls(self, stack: AsyncExitStack) -> None:
        """Make the tasks that poll once the battery is on. Closing the stack ends them."""
        session: aiohttp.ClientSession | None = None
        for source in self._sources:
            ask: Callable[[], Awaitable[bytes]]
            if source.kind == "http":
                if session is None:
                    # A simple server handles one connection at a time, so no connection is kept open.
                    session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True))
                    stack.push_async_callback(session.close)
                ask = partial(polling.get, session, source.address)
            elif source.kind == "command":
                ask = partial(polling.run_command, source.address, {**os.environ, **self._mqtt_variables()})
            else:
                continue
            task = asyncio.create_task(self._poll_for_ever(source, ask))
            task.add_done_callback(self._on_poller_end)
            stack.push_async_callback(_cancel, task)

    def on_power_on(self) -> None:
        """Let the polls begin."""
        self._battery_is_on.set()

    def dut_command(self, command: Sequence[str]) -> list[str]:
        """Return the DUT's command with the broker's port filled in."""
        return [word.replace(PORT_PLACEHOLDER, str(self._mqtt_port)) for word in command]

    def dut_environment(self, command: Sequence[str], environment: Mapping[str, str]) -> dict[str, str]:
        """Return the DUT's environment with the variables that its outputs need."""
        variables = {**environment, **self._mqtt_variables()}
        if self._sources:
            variables |= line_buffering(command, environment)
        return variables

    def on_printed(self, data: bytes) -> None:
        """Read bytes that the DUT's program has printed."""
        self._take(partial(self._reader.read_printed, data))

    def slow_poll(self) -> str:
        """Describe a slow poll near the end of the run, which may explain a failure. Return "" if there was none."""
        now_us = self._network.now_us
        for source, start_us in self._poll_start_us.items():
            if now_us - start_us > self._slow_poll_us:
                return _describe_poll(source, now_us - start_us)
        longest_reaction_us = to_us(max(self._dut_settings.react_s, self._dut_settings.lost_s))
        if now_us - self._last_slow_poll_end_us <= longest_reaction_us:
            return self._last_slow_poll
        return ""

    async def _open_mqtt(self, stack: AsyncExitStack, keys: MqttKeys) -> None:
        if keys.host:
            self._mqtt_port = keys.port or _STANDARD_MQTT_PORT
        else:
            self._mqtt_port = await stack.enter_async_context(running_broker(keys.port))
        topics = [source.address for source in self._sources if source.kind == "mqtt"]
        if not topics:
            return
        from bmsnode.testrunner.outputs.mqtt import MqttSubscription

        subscription = MqttSubscription(topics, self._on_mqtt_message, self._on_error)
        host = keys.host or LOOPBACK
        await stack.enter_async_context(subscription.running(host, self._mqtt_port, is_private=not keys.host))

    def _mqtt_variables(self) -> dict[str, str]:
        if self._mqtt_port is None:
            return {}
        return {"BMSNODE_MQTT_PORT": str(self._mqtt_port)}

    def _on_mqtt_message(self, message: "MqttMessage") -> None:
        if message.is_retained and not self._reads_retained:
            return
        self._remember(Source("mqtt", message.topic), message.payload)
        for topic in message.matching_topics:
            self._take(partial(self._reader.read, Source("mqtt", topic), message.payload))

    async def _poll_for_ever(self, source: Source, ask: Callable[[], Awaitable[bytes]]) -> None:
        await self._battery_is_on.wait()
        while not self._real_time.ended:
            # The DUT may take its value at once. The time of the answer would make an old value look newer than it is.
            start_us = self._real_time.clock.act(lambda: self._network.now_us)
            self._poll_start_us[source] = start_us
            read = await self._poll_once(source, ask)
            if self._real_time.ended:
                return
            self._take(read, start_us)
            del self._poll_start_us[source]

            end_us = self._real_time.clock.act(lambda: self._network.now_us)
            if end_us - start_us > self._slow_poll_us:
                self._last_slow_poll = _describe_poll(source, end_us - start_us)
                self._last_slow_poll_end_us = end_us
            await asyncio.sleep(POLL_PERIOD_S / self._speed)

    async def _poll_once(self, source: Source, ask: Callable[[], Awaitable[bytes]]) -> Callable[[], None]:
        """Ask a source, and return the action that reads its answer or its failure."""
        try:
            async with asyncio.timeout(POLL_TIMEOUT_REAL_S):
                answer = await ask()
        except (polling.PollError, TimeoutError) as error:
            problem = str(error) or f"no answer came within {POLL_TIMEOUT_REAL_S:g} s"
            return partial(self._reader.read_failure, source, problem)
        self._remember(source, answer)
        return partial(self._reader.read, source, answer)

    def _on_poller_end(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled() and (error := task.exception()):
            self._on_error(error)

    def _remember(self, source: Source, data: bytes) -> None:
        text = plain_text(b" ".join(data[:_BYTES_REMEMBERED].split()))
        if source.kind == "mqtt":
            text = f"{source.address}  {text}"
        self._reader.remember(source.kind, source.address[:_BYTES_REMEMBERED], text)

    def _take(self, read: Callable[[], None], time_us: int | None = None) -> None:
        """Read a text of the DUT, and give its values to the nodes. After the verdict, nothing is read."""
        if self._real_time.ended:
            return
        try:
            read()
        except InputError as error:
            self._on_error(error)
            return
        if not self._reader.has_values:
            return
        if self._real_time.started:
            self._real_time.clock.act(self._reader.deliver, time_us)
        else:
            self._reader.deliver()


def _describe_poll(source: Source, duration_us: int) -> str:
    return f"a poll of {source.address!r} took {duration_us / SECOND_US:.1f} s of the battery's time"


async def _cancel(task: "asyncio.Task[None]") -> None:
    task.cancel()
    await asyncio.wait([task])
