"""These tests run ordinary DUT code, and third-party CAN clients, in virtual time."""

import asyncio
import os
import queue
import select
import selectors
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic, sleep

import can
import canopen
import isotp
import pytest
import udsoncan.client
import udsoncan.connections

from bmsnode import ExpectationError, Simulation
from bmsnode.api.virtual_time import watchdog
from tests.support import message

# These objects exist before virtual time begins.
EARLY_EVENT = threading.Event()
EARLY_LOCK = threading.Lock()


def start_thread(target, *arguments, **options):
    thread = threading.Thread(target=target, args=arguments, **options)
    thread.start()
    return thread


@dataclass
class Stamped:
    clock = time.monotonic
    made_s: float = field(default_factory=time.monotonic)

    def age_s(self, now=time.monotonic, *, again=time.monotonic):
        return {now() - self.made_s, again() - self.made_s, self.clock() - self.made_s}


def test_every_clock_follows_the_battery_however_it_was_named(bms, virtual_time):
    clocks = (time.time, time.monotonic, time.perf_counter, monotonic, lambda: time.monotonic_ns() / 1e9)
    before = [clock() for clock in clocks]
    stamped = Stamped()
    time.sleep(2)
    sleep(0.5)
    bms.run(0.5)
    assert [clock() - start for clock, start in zip(clocks, before, strict=True)] == [3] * 5
    assert stamped.age_s() == {3} and bms.time_s == 3 and min(before) > 1e5


def test_all_is_restored_and_no_thread_is_left():
    def state():
        names = (time.sleep, sleep, Stamped.clock, Stamped.age_s.__defaults__, can.Bus, queue.SimpleQueue)
        methods = (threading.Thread.start, threading.Thread.join, selectors.DefaultSelector.select)
        methods += (select.select, select.poll, os.waitpid, socket.socket.recv, ThreadPoolExecutor.submit)
        return repr((*names, *methods, threading.Lock, type(threading.RLock()), threading.enumerate()))

    def dut():
        try:
            threading.Event().wait()
        finally:
            cleaned.append(True)

    before = state()
    cleaned = []
    with pytest.raises(KeyError), Simulation().virtual_time():
        kept = [time.monotonic]
        lock = threading.Lock()
        start_thread(dut)
        sleep(1)
        raise KeyError
    assert state() == before and cleaned
    assert abs(kept[0]() - monotonic()) < 1 and lock.acquire() and not lock.acquire(timeout=0.01)


@pytest.mark.bms(protocol="pylontech")
@pytest.mark.parametrize(("timeout_s", "reason"), [(0.5, "lost"), (1.5, None)])
def test_a_time_out_that_is_too_short_fires(bms, virtual_time, timeout_s, reason):
    def watch():
        with can.Bus("can0", "socketcan") as bus:
            last_rx_s = time.time()
            while time.time() - last_rx_s < timeout_s:
                if frame := bus.recv(0.1):
                    assert 0 <= time.time() - frame.timestamp < 0.001
                    last_rx_s = frame.timestamp
        return "lost"

    found = []
    start_thread(lambda: found.append(watch())).join(30)
    assert found == [reason] * bool(reason) and bms.time_s == pytest.approx(0.6 if reason else 30, abs=0.1)


def test_events_queues_timers_locks_and_pools(bms, virtual_time):
    inbox = queue.SimpleQueue()
    lock = threading.RLock()
    threading.Timer(2, EARLY_EVENT.set).start()
    assert (EARLY_EVENT.wait(1), EARLY_EVENT.wait(5), bms.time_s) == (False, True, 2)
    EARLY_EVENT.clear()

    def slowly(number):
        with lock:
            sleep(1)
            inbox.put(number)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(slowly, range(3)))
    assert [inbox.get() for _ in range(3)] == [0, 1, 2] and bms.time_s == 5
    with pytest.raises(queue.Empty):
        queue.Queue().get(timeout=3)
    thread = start_thread(sleep, 10)
    thread.join(4)
    assert thread.is_alive() and not thread.daemon
    thread.join()
    assert not thread.is_alive() and bms.time_s == 18


def test_a_simple_queue_waits_in_virtual_time(bms, virtual_time):
    inbox = queue.SimpleQueue()
    threading.Timer(5, inbox.put_nowait, ["late"]).start()
    with pytest.raises(queue.Empty):
        inbox.get(block=False)
    with pytest.raises(ValueError):
        inbox.get(timeout=-1)
    with pytest.raises(queue.Empty):
        inbox.get(timeout=3)
    assert bms.time_s == 3
    assert inbox.get(timeout=10) == "late"
    assert bms.time_s == 5


def test_a_loop_that_polls_a_simple_queue_lets_time_pass(bms, virtual_time):
    inbox = queue.SimpleQueue()
    items = []
    threading.Timer(0.5, inbox.put, ["item"]).start()
    while not items:
        with suppress(queue.Empty):
            items.append(inbox.get(timeout=0))
    assert bms.time_s == pytest.approx(0.5, abs=0.01)


def test_asyncio_with_a_notifier(bms, virtual_time):
    async def log():
        reader = can.AsyncBufferedReader()
        with can.Bus() as bus, can.Notifier(bus, [reader], loop=asyncio.get_running_loop()):
            await asyncio.sleep(2)
            return [await asyncio.wait_for(reader.get_message(), 3) for _ in range(135)]

    assert sum(frame.arbitration_id == 0x100 for frame in asyncio.run(log())) == 30 and 2.9 < bms.time_s < 4


def test_loops_that_only_poll_still_let_time_pass(bms, virtual_time):
    bus = can.Bus(can_filters=[{"can_id": 0x411, "can_mask": 0x7FF}])
    end_s = monotonic() + 1
    while monotonic() < end_s:
        bus.recv(0)
    while bms.time_s < 2:
        bus.send(message("410#0001"))
        assert bus.recv(1)
    assert bms.time_s < 2.01


def test_a_run_with_several_threads_repeats_exactly():
    def trace():
        def talk(name, period_s):
            bus = can.Bus(receive_own_messages=True)
            while True:
                bus.send(message("410#0001"))
                seen.append((name, time.time(), bus.recv(period_s).data))
                sleep(period_s)

        seen = []
        with Simulation().virtual_time():
            for number in range(4):
                start_thread(talk, number, 0.01 * (1 + number % 2))
            sleep(1)
        return seen

    assert trace() == trace() and len(trace()) > 290


@pytest.mark.bms(protocol="tabos")
def test_canopen(bms, virtual_time, cli, write):
    with canopen.Network().connect(channel="can0", interface="socketcan") as network:
        node = network.add_node(0x10, str(write("tabos.eds", cli("export", "eds").stdout)))
        node.sdo[0x1017].raw = 500
        network.sync.start(0.1)
        assert node.nmt.wait_for_heartbeat(2) == "OPERATIONAL" and bms.time_s == pytest.approx(0.5, abs=0.01)
        threading.Timer(60, bms.set, [{"cell.1.voltage_v": 3.8}]).start()
        assert node.emcy.wait(timeout=100).code == 0x3000 and bms.time_s == pytest.approx(60.6, abs=0.11)


def test_udsoncan(bms, virtual_time):
    bus = can.Bus("can0", "socketcan")
    with can.Notifier(bus, []) as notifier:
        stack = isotp.NotifierBasedCanStack(bus, notifier, address=isotp.Address(txid=0x500, rxid=0x501))
        config = {"data_identifiers": {0x0200: ">24H"}}
        with udsoncan.client.Client(udsoncan.connections.PythonIsoTpConnection(stack), config=config) as client:
            sleep(10)
            assert len(client.read_data_by_identifier_first(0x0200)) == 24
            bms.set({"message.uds.fault": "mute"})
            with pytest.raises(udsoncan.exceptions.TimeoutException):
                client.tester_present()
            assert bms.time_s == pytest.approx(11, abs=0.1)


@pytest.fixture
def fast_watchdog(monkeypatch):
    monkeypatch.setattr(watchdog, "BLOCKED_S", 0.5)
    monkeypatch.setattr(watchdog, "SPINNING_S", 1)


def test_a_thread_that_blocks_elsewhere_is_named(fast_watchdog, virtual_time):
    one, other = socket.socketpair()
    with one, other:
        start_thread(lambda: os.read(one.fileno(), 1), name="modbus")
        with pytest.raises(
            RuntimeError, match=r"thread 'modbus' at .*test_virtual_time.py:\d+, in <lambda> is blocked"
        ):
            sleep(1)
        other.send(b"x")
        with EARLY_LOCK, pytest.raises(RuntimeError, match=r"thread 'MainThread' at .* is blocked"):
            EARLY_LOCK.acquire()


def test_a_thread_that_spins_is_named(fast_watchdog, virtual_time):
    def spin():
        while not stop:
            pass

    stop = []
    start_thread(spin, name="busy")
    with pytest.raises(RuntimeError, match="thread 'busy' at "):
        sleep(1)
    stop.append(True)


@pytest.mark.bms(protocol="tabos", pack={"cells": 4})
def test_a_deadlock_is_named(virtual_time, monkeypatch):
    monkeypatch.setattr("bmsnode.api.virtual_time.scheduler.DEADLOCK_US", 5_000_000)
    with pytest.raises(RuntimeError, match=r"(?s)for 5 virtual seconds with no time-out:.*thread 'reader' at "):
        start_thread(lambda: can.Bus().recv(), name="reader").join()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_dut_that_dies_does_not_pass_for_one_that_stopped(bms, virtual_time):
    start_thread(lambda: can.Bus().recv().data[9], name="charger")
    with pytest.raises(ExpectationError, match=r"(?s)thread 'charger' died.*IndexError"):
        bms.run_until("state == IDLE and asked_a == 0", 5)


def test_without_virtual_time_a_second_thread_is_refused(bms):
    with ThreadPoolExecutor(1) as pool:
        for use in (bms.bus().recv, lambda: bms.set({}), lambda: bms.run(1)):
            with pytest.raises(RuntimeError, match="virtual_time"):
                pool.submit(use).result()
    assert bms.time_s == 0


def test_each_channel_joins_its_own_bus():
    sim = Simulation({"nodes": [{"iface": "can0"}, {"iface": "can1", "pack": {"soc_percent": 7}}]})
    with sim.virtual_time():
        buses = [can.Bus(channel, "socketcan") for channel in ("can1", "can0")]
        assert [bus.recv().data[2] for bus in buses] == [7, 60]
        with pytest.raises(ValueError, match="unknown channel"):
            can.Bus("pcan3", "pcan")


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux binds threads to cores")
def test_the_threads_share_one_core_but_a_child_process_and_later_code_get_every_core(bms):
    def scheduling(pid=0):
        return os.sched_getaffinity(pid), os.sched_getscheduler(pid)

    usual = scheduling()
    if os.sched_getscheduler(0) != os.SCHED_OTHER:
        pytest.skip("virtual time leaves a chosen scheduling policy as it is")

    with bms.virtual_time():
        thread = start_thread(lambda: time.sleep(10))
        time.sleep(2)
        cores, policy = scheduling(thread.native_id)
        assert (len(cores), policy) == (1, os.SCHED_BATCH)
        assert scheduling() == (cores, policy)
        with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child:
            assert scheduling(child.pid) == usual
        time.sleep(1)
    assert scheduling() == usual


def test_ctrl_c_comes_through_when_it_arrives_together_with_the_turn(bms):
    def interrupt():
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)  # so that it does not wake the main thread
        time.sleep(10)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with bms.virtual_time():
            thread = start_thread(interrupt)
            with pytest.raises(KeyboardInterrupt):
                time.sleep(1)
            thread.join()
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert bms.time_s == pytest.approx(10)
