"""These tests use pools, event loops, threads and pytest plugins that outlive one `virtual_time` block."""

import asyncio
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from bmsnode import Simulation

SMALL = {"protocol": "tabos", "pack": {"cells": 4}}


@pytest.mark.parametrize("used_before", [False, True])
def test_a_pool_works_in_each_virtual_time_and_between_them(used_before, caplog):
    with ThreadPoolExecutor(1) as pool:
        if used_before:
            pool.submit(int).result(5)
        for _ in range(2):
            sim = Simulation(SMALL)
            with sim.virtual_time():
                pool.submit(time.sleep, 20).result(30)
            assert sim.time_s == 20
            assert pool.submit(abs, -1).result(5) == 1
    assert not caplog.records


def test_a_pool_that_was_shut_down_refuses_work(virtual_time):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int)
    with pytest.raises(RuntimeError, match="after shutdown"):
        pool.submit(int)


def test_the_timers_of_a_loop_keep_the_time_that_they_have_left():
    with asyncio.Runner() as runner:
        loop = runner.get_loop()
        fired = loop.create_future()
        loop.call_later(50, fired.set_result, None)
        with Simulation(SMALL).virtual_time():
            runner.run(asyncio.to_thread(time.sleep, 20))
        runner.run(asyncio.sleep(0))
        assert not fired.done()
        sim = Simulation(SMALL)
        with sim.virtual_time():
            runner.run(asyncio.to_thread(time.sleep, 20))
            loop.run_until_complete(fired)
        assert sim.time_s == pytest.approx(30, abs=3)  # some real time has passed too


def test_an_earlier_thread_gets_real_time_to_answer():
    def serve():
        requests.get()
        time.sleep(0.2)
        answered.set()

    requests = queue.Queue()
    answered = threading.Event()
    threading.Thread(target=serve, daemon=True).start()
    with Simulation(SMALL).virtual_time():
        requests.put(None)
        assert answered.wait(2)


def test_an_earlier_thread_gets_real_time_to_answer_a_new_simple_queue():
    def serve():
        handed_over.get().get()
        time.sleep(0.2)
        answered.set()

    handed_over = queue.Queue()
    answered = threading.Event()
    threading.Thread(target=serve, daemon=True).start()
    with Simulation(SMALL).virtual_time():
        requests = queue.SimpleQueue()
        handed_over.put(requests)
        time.sleep(3)  # The thread takes the queue, and the time to answer that hand-over runs out.
        requests.put(None)
        assert answered.wait(2)


def test_a_loop_in_an_earlier_thread_gets_real_time_to_answer():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    with Simulation(SMALL).virtual_time():
        assert asyncio.run_coroutine_threadsafe(asyncio.sleep(0.2, "done"), loop).result(2) == "done"
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.mark.bms(SMALL)
@pytest.mark.asyncio(loop_scope="module")
@pytest.mark.parametrize("sleep_s", [10, 20])
async def test_tests_can_share_the_loop_of_pytest_asyncio(bms, virtual_time, sleep_s):
    async with asyncio.timeout(30):
        await asyncio.get_running_loop().run_in_executor(None, time.sleep, sleep_s)
    assert bms.time_s == sleep_s


TIMED_SUITE = """
import threading, time, pytest
pytestmark = pytest.mark.bms(protocol="tabos", pack={"cells": 4})

@pytest.mark.parametrize("_", [
    pytest.param(0, marks=pytest.mark.timeout(40, method=method, func_only=func_only))
    for method in ("thread", "signal") for func_only in (False, True)
])
def test_virtual_time_does_not_count(bms, virtual_time, _):
    time.sleep(50)
    assert bms.time_s == 50

@pytest.mark.timeout(0.5, method="signal", func_only=True)
def test_real_time_counts(virtual_time):
    def tick():
        while True:
            time.sleep(1)
    threading.Thread(target=tick).start()
    time.sleep(1e7)
"""


def test_pytest_timeout_keeps_real_time(pytester):
    pytester.makepyfile(TIMED_SUITE)
    result = pytester.runpytest_subprocess(timeout=120)
    result.assert_outcomes(passed=4, failed=1)
    result.stdout.fnmatch_lines(["FAILED *test_real_time_counts*"])
    result.stdout.fnmatch_lines(["E *Timeout*0.5s*"])
