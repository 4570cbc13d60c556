"""`bmsnode run`: opens the buses, logs and servers, starts the clock, and takes it all down again."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import can

from bmsnode.bench.reports.recording import FrameLog, SpiLog, path_for
from bmsnode.bench.scenario.rig import Rig
from bmsnode.bench.setup import Setup, describe, event_line
from bmsnode.daemon.address import Address
from bmsnode.daemon.clock import Clock, Slot
from bmsnode.daemon.control import servers
from bmsnode.daemon.control.api import Api
from bmsnode.daemon.links.embedded import DEFAULT_ADDRESS, EmbeddedLink
from bmsnode.daemon.links.link import Link
from bmsnode.daemon.links.python_can import BackendLink
from bmsnode.daemon.links.socketcan import SocketCanLink
from bmsnode.daemon.state.file import StateFile
from bmsnode.daemon.state.keeper import Keeper
from bmsnode.daemon.systemd import Notifier
from bmsnode.daemon.writer import CLOSE_S, Writer
from bmsnode.protocols.address import address_of
from bmsnode.protocols.engine.bus_load import DEFAULT_BITRATE
from bmsnode.ticks import SECOND_US, TICK_S, to_us

CALM_S = 60.0  # stalls closer together than this are one episode


@dataclass
class Options:
    listen: Address = DEFAULT_ADDRESS
    wait: bool = False
    bitrate: int = DEFAULT_BITRATE
    state_dir: Path | None = None
    control: Path | None = None
    web: Address | None = None
    web_token: str | None = None


class Daemon:
    def __init__(self, setup: Setup, rigs: list[Rig], options: Options, say: Callable[[str], None]) -> None:
        self.writers: list[Writer] = []
        self.stuck = False  # a thread is blocked on its output
        self._setup, self._options, self._say = setup, options, say
        self._several = len(rigs) > 1
        ifaces = [rig.node.config.iface or "" for rig in rigs]
        self.links = {iface: self._link(iface) for iface in dict.fromkeys(ifaces)}
        self.slots = [Slot(rig, self.links[ifaces[index]], index) for index, rig in enumerate(rigs)]
        self._keepers: dict[Slot, Keeper] = {}
        self._spi_logs: dict[Slot, tuple[SpiLog, Writer]] = {}
        self._log: Writer | None = None
        self._frames: list[can.Message] = []
        self._notifier = Notifier()
        self._missed_ticks = self._chores_us = 0
        self._stalled_s = -CALM_S
        self._wall_s = time.time() - time.monotonic()  # taken once, so that timestamps never jump

    async def run(self, ready: Callable[[], None]) -> None:
        """Until `stop` or the end of the duration. May raise InputError or ExpectationError."""
        self._end: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.clock = Clock(self.slots, self)
        async with AsyncExitStack() as stack:
            lines = await self._open(stack)
            for line in lines:
                self._say(line)
            self._power_on()
            ready()
            self._notifier.send(f"READY=1\nSTATUS={lines[0]}")
            keepers = [asyncio.create_task(keeper.run(self.clock)) for keeper in self._keepers.values()]
            self.clock.start()
            if self._setup.duration_s is not None:
                self.clock.end_us = to_us(self._setup.duration_s)
                self._end_on_time()
            try:
                await self._end
            finally:
                self._notifier.send("STOPPING=1")
                self.clock.stop()
                for keeper in self._keepers.values():
                    keeper.stop()
                await asyncio.gather(*keepers)
                self._flush_log()

    def stop(self, error: BaseException | None = None) -> None:
        if not self._end.done():
            self._end.set_exception(error) if error else self._end.set_result(None)

    def counters(self) -> dict[str, int]:
        return {
            "missed_ticks": self._missed_ticks,
            "log_errors": sum(writer.failed for writer in self.writers),
            "log_lines_dropped": sum(writer.dropped for writer in self.writers),
            "state_errors": sum(keeper.errors for keeper in self._keepers.values()),
        }

    def _link(self, iface: str) -> Link:
        if not iface:
            return EmbeddedLink(self._options.listen, self._say)
        return BackendLink(iface, self._options.bitrate, self._say) if ":" in iface else SocketCanLink(iface, self._say)

    async def _open(self, stack: AsyncExitStack) -> list[str]:
        """Logs come last, so that a start that fails leaves an earlier log as it was."""
        setup, options, lines = self._setup, self._options, []
        stack.callback(self._close_links)
        for link in self.links.values():
            nodes = [slot.rig.node for slot in self.slots if slot.link is link]
            link.addresses = {address for node in nodes for address in node.listens}
            link.fd = any(m.fd for node in nodes for m in node.blueprint.protocol.outgoing(node.config.pack.cells))
            await link.open(options.wait)
            lines.append(f"{describe(nodes[0]) if len(nodes) == 1 else f'{len(nodes)} batteries'}, on {link.name}")
        api = Api(self.slots, self.clock, self.counters, self._wall_s)
        self.control = await servers.serve_control(stack, api, options.control)
        lines.append(f"control socket: {self.control}")
        if options.web:
            lines.append(f"dashboard: {await servers.serve_web(stack, api, options.web, options.web_token)}")
        if options.state_dir:
            disk = stack.enter_context(ThreadPoolExecutor(1))
            for slot in self.slots:
                file = StateFile(options.state_dir, slot.rig.node)
                stack.callback(file.close)
                file.restore(lines.append)
                self._keepers[slot] = Keeper(file, slot, disk, self._say)
        stack.callback(self._close_writers)
        if setup.log:
            self._log = Writer(FrameLog(setup.log), self._say)
            self.writers.append(self._log)
        for slot in self.slots if setup.spi_log else ():
            spi_log = SpiLog(path_for(setup.spi_log or Path(), slot.rig.node, self._several), slot.rig.node)
            self.writers.append(Writer(spi_log, self._say))
            self._spi_logs[slot] = spi_log, self.writers[-1]
        return lines

    def _power_on(self) -> None:
        for link in self.links.values():
            slots = [slot for slot in self.slots if slot.link is link]
            listeners: dict[int, list[Slot]] = {a: [] for slot in slots for a in slot.rig.node.sends.values()}
            for slot in slots:
                slot.rig.node.set(self._setup.inputs)
                slot.rig.node.power_on()
                for address in slot.rig.node.listens:
                    listeners.setdefault(address, []).append(slot)
            link.deliver = partial(self._deliver, listeners)

    def _end_on_time(self) -> None:
        """The duration is the batteries' time, which a stall puts off."""
        if (left_us := self.clock.end_us - self.clock.now_us()) > 0:
            asyncio.get_running_loop().call_later(left_us / SECOND_US, self._end_on_time)
            return
        for slot in self.slots:  # a scenario's step at the very end still counts
            self.clock.act(slot, lambda: None)
        self.stop()

    def _deliver(self, listeners: dict[int, list[Slot]], frame: can.Message) -> None:
        slots = listeners.get(address_of(frame))
        if self._log and slots != []:  # with no listener, an ID of ours is an echo
            frame.timestamp, frame.is_rx = self._wall_s + time.monotonic(), True
            frame.channel = (slots or self.slots)[0].rig.node.transmitter.channel
            self._frames.append(frame)
        for slot in slots or ():
            self.clock.act(slot, slot.rig.node.receive, frame)

    def flush(self) -> None:
        if isinstance(link := self.links.get(""), EmbeddedLink):
            link.flush()

    def drain(self, slot: Slot) -> None:
        node = slot.rig.node
        if node.transmitter.outbox:
            frames, node.transmitter.outbox = node.transmitter.outbox, []
            for frame in frames:
                frame.timestamp = self._wall_s + time.monotonic()
                if (frame.is_rx or slot.link.send(frame)) and self._log:
                    self._frames.append(frame)
        if node.events.fresh:
            for event in node.events.fresh:
                self._say(event_line(node, event, self._several))
            node.events.fresh.clear()
        if slot in self._spi_logs:
            spi_log, writer = self._spi_logs[slot]
            writer.put(spi_log.take(node.now_us))
        if slot.index == 0 and node.tick_due_us > self._chores_us:
            self._chores_us = node.tick_due_us
            self._chores()

    def _chores(self) -> None:
        """After each tick of the first node, so that a tick that hangs starves the watchdog."""
        self._notifier.feed_watchdog()
        self._flush_log()
        for link in self.links.values():
            if link.poll():
                for slot in self.slots:
                    if slot.link is link:
                        slot.rig.node.announce()

    def _flush_log(self) -> None:
        if self._log:
            self._log.put(self._frames)
            self._frames = []

    def _close_links(self) -> None:
        until_s = time.monotonic() + CLOSE_S
        for link in self.links.values():
            link.close()
        for link in self.links.values():
            link.wait_closed(until_s)

    def _close_writers(self) -> None:
        self.stuck = not all([writer.close() for writer in self.writers])  # noqa: C419 - close every one

    def stalled(self, ticks: int) -> None:
        self._missed_ticks += ticks
        if time.monotonic() - self._stalled_s > CALM_S:
            self._say(f"the process was held up for {ticks * TICK_S:.1f} s; the battery's time stood still meanwhile")
        self._stalled_s = time.monotonic()
