"""The test cases in which the battery falls silent, or its frames are lost, short or among foreign frames."""

import math
from typing import Any

from bmsnode.errors import NotApplicableError
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.suites.case import StepData
from bmsnode.suites.current.bench import mute_battery
from bmsnode.suites.display.bench import DisplayBench, DisplayRow, wait_until
from bmsnode.suites.display.conditions import AT_REST, CHARGING, DISCHARGING, Condition
from bmsnode.suites.foreign_frames import lookalike_frames, other_nodes_frames, short_frames
from bmsnode.ticks import SECOND_US

_HEALTHY_S = 125
_FOREIGN_PERIOD_MS = 230  # This fits no usual period, so that a foreign frame is sometimes the last before an output.
_WATCH_S = 6
_LOSS_PERCENT = 20
_ROUNDS = 12
_TRANSFERS = 12
_BYTES_IN_A_FRAME = 7
_BYTE_VALUES = 256
# With this seed, a message of two frames loses each frame alone, and also the end of one transfer together with the
# start of the next.
_LOSS_SEED = 4272
_LOSS_IN_TWO_FRAMES_PERCENT = 30
# No value here lies between the values of the other conditions.
_FOREIGN = Condition(13, current_a=-88.6, level=0.3, warmest_c=11.2, charge_limit_a=7.3, discharge_limit_a=9.1)
# After this step, the DUT may show neither a placeholder nor an earlier value.
_SETTLE = wait_until("up_to_date", for_s="device.react_s")
# This holds the section and the key of each protocol's address.
_ADDRESS_KEYS = (("nmea2000", "address"), ("dronecan", "node_id"), ("tabos", "switch"))


def _for_two_minutes(_: DisplayBench) -> list[StepData]:
    return [wait_until("up_to_date", for_s=_HEALTHY_S)]


def _fall_silent(bench: DisplayBench) -> list[StepData]:
    """The first step lets a DUT that publishes `online` periodically show its period."""
    dut = bench.node.config.device
    return [
        wait_until("up_to_date", for_s=max(0, dut.start_s - dut.lost_s - dut.react_s)),
        mute_battery(),
        wait_until("offline", for_s="device.react_s"),
    ]


def _come_back(bench: DisplayBench, condition: Condition) -> list[StepData]:
    return [bench.send(bench.values(condition)), mute_battery(is_muted=False), wait_until("recovered")]


def _in_silence(bench: DisplayBench) -> list[StepData]:
    bench.require("whether the battery is online", "online")
    return _fall_silent(bench)


def _in_silence_beside_other_nodes(bench: DisplayBench) -> list[StepData]:
    bench.require("whether the battery is online", "online")
    return [*_repeat(other_nodes_frames(bench.node)), *_fall_silent(bench)]


def _after_silence(bench: DisplayBench) -> list[StepData]:
    """The second silence finds a time-out that works only once."""
    if not bench.testable("online"):
        bench.require_measurements()
        return [mute_battery(), {"wait_s": "device.lost_s + device.react_s"}, *_come_back(bench, CHARGING)]
    second_silence = [mute_battery(), wait_until("offline")]
    return [*_fall_silent(bench), *_come_back(bench, CHARGING), *second_silence, *_come_back(bench, DISCHARGING)]


def _with_lost_frames(bench: DisplayBench) -> list[StepData]:
    names = bench.require_measurements()
    wait = {"wait_s": _period_s(bench, names)}
    steps = [bench.send(bench.values(CHARGING)), wait, bench.send(bench.values(AT_REST)), wait]
    return [
        *_lose_each_once(bench, wait),
        {"set": {"message.*.loss_percent": _LOSS_PERCENT}},
        {"repeat": _rounds(bench, names, _ROUNDS) // 2, "steps": steps},
        {"set": {"message.*.loss_percent": None}},
        bench.send(bench.values(DISCHARGING)),
        wait_until("recovered"),
    ]


def _lose_each_once(bench: DisplayBench, wait: StepData) -> list[StepData]:
    """Chance alone might spare the message that matters. Half of the messages go on, so the battery is not silent."""
    messages = list(bench.node.sends)
    steps: list[StepData] = []
    for half in filter(None, (messages[::2], messages[1::2])):
        inputs = [f"message.{message}.loss_percent" for message in half]
        steps += [{"set": dict.fromkeys(inputs, 100)}, wait, {"set": dict.fromkeys(inputs)}]
    return steps


def _with_frames_lost_inside_a_message(bench: DisplayBench) -> list[StepData]:
    """Each message has its own turn, so that the seed alone decides which of its frames are lost."""
    names = bench.require_measurements()
    bench.config["seed"] = _LOSS_SEED
    bench.start = DISCHARGING
    steps: list[StepData] = []
    for message in bench.node.spec.outgoing:
        carried = [name for name in names if message.name in _messages_of(bench, name)]
        frames = _frame_count(bench, message)
        if not carried or frames < 2:
            continue
        wait = {"wait_s": _period_s(bench, carried)}
        below, above = _around_a_carry(bench, carried)
        loss = f"message.{message.name}.loss_percent"
        steps += [
            bench.send(above),
            _SETTLE,
            {"set": {loss: round(_LOSS_IN_TWO_FRAMES_PERCENT * 2 / frames)}},
            {
                "repeat": _rounds(bench, carried, _TRANSFERS) // 2,
                "steps": [bench.send(below), wait, bench.send(above), wait],
            },
            {"set": {loss: None}},
            bench.send(bench.values(CHARGING)),
            wait_until("recovered"),
        ]
    if not steps:
        raise NotApplicableError(f"protocol {bench.protocol} sends none of the DUT's values in a multi-frame message")
    return steps


def _around_a_carry(bench: DisplayBench, names: list[str]) -> tuple[dict[str, float], dict[str, float]]:
    """Return two sets of readings that lie close together, and differ in both bytes wherever that is plausible.

    A number that is put together from the bytes of two transfers then lies far outside both values.
    """
    below = bench.values(DISCHARGING)
    above = bench.values(DISCHARGING._replace(soc_percent=DISCHARGING.soc_percent + 3, level=DISCHARGING.level + 0.01))
    for name in names:
        span = bench.node.sent.span(name)
        # No other reading follows from these, so they can be chosen freely.
        if span and name.startswith(("time_to_empty", "remaining_")):
            carry = _BYTE_VALUES * span.finest_step
            edge = max(1, round(below[name] / carry)) * carry
            below[name] = edge - 5 * span.finest_step
            above[name] = edge + 6 * span.finest_step
    return below, above


def _with_short_frames(bench: DisplayBench) -> list[StepData]:
    """First the frames are cut short. Then short frames come between whole ones, so that no value is overdue."""
    names = bench.require_measurements()
    bench.start = DISCHARGING
    values = bench.values(DISCHARGING)
    steps: list[StepData] = [
        {"set": {"message.*.fault": "truncate"}},
        {"wait_s": max(2 * _period_s(bench, names), bench.node.config.device.react_s)},
        {"set": {"message.*.fault": None}},
        *_come_back(bench, AT_REST),
    ]
    frames = short_frames(bench.node, values)
    if frames:
        # The values stay as they are from here on, because the short frames hold the start of them.
        steps += [bench.send(values), _SETTLE, *_repeat(frames), {"wait_s": _watch_s(bench, names)}]
    return steps


def _beside_foreign_frames(bench: DisplayBench) -> list[StepData]:
    names = bench.require_measurements()
    frames = [*lookalike_frames(bench.node, bench.values(_FOREIGN)), *other_nodes_frames(bench.node)]
    return [*_repeat(frames), {"wait_s": _watch_s(bench, names)}, *bench.show_each(CHARGING)]


def _at_another_address(bench: DisplayBench) -> list[StepData]:
    bench.is_advisory = True  # A good program may be set to one address.
    bench.config |= _another_address(bench)
    return bench.show_each(CHARGING)


def _another_address(bench: DisplayBench) -> dict[str, Any]:
    """Return the configuration that gives the battery an address next to its own."""
    config = bench.node.config
    protocol = bench.node.spec.protocol
    for section, key in _ADDRESS_KEYS:
        if section in protocol.services:
            return {section: {key: _neighbour(getattr(getattr(config, section), key))}}
    address = config.parameters.get("address", (protocol.profile.parameters or {}).get("address"))
    if isinstance(address, int | float):
        return {"parameters": {"address": _neighbour(int(address))}}
    raise NotApplicableError(f"protocol {bench.protocol} has no addresses")


def _neighbour(address: int) -> int:
    if address > 1:
        return address - 1
    return address + 1


def _repeat(frames: list[str]) -> list[StepData]:
    return [{"inject": frame, "every_ms": _FOREIGN_PERIOD_MS} for frame in frames]


def _messages_of(bench: DisplayBench, name: str) -> list[str]:
    return [carrier.message for carrier in bench.node.sent.carriers[name]]


def _frame_count(bench: DisplayBench, message: Outgoing) -> int:
    """Return roughly how many frames the battery needs to send all of a message."""
    if bench.node.spec.takes_several_frames(message.name):
        return len(message.pages) * math.ceil((message.length + 1) / _BYTES_IN_A_FRAME)
    return len(message.pages)


def _period_s(bench: DisplayBench, names: list[str]) -> float:
    """Return the time in which the battery sends each of these readings. A DUT is taken to poll once a second."""
    carriers = [carrier for name in names for carrier in bench.node.sent.carriers[name]]
    return max(carrier.period_us or SECOND_US for carrier in carriers) / SECOND_US


def _watch_s(bench: DisplayBench, names: list[str]) -> float:
    return max(_WATCH_S, 2 * _period_s(bench, names))


def _rounds(bench: DisplayBench, names: list[str], usual: int) -> int:
    """Return the usual number of periods, but fewer of a slow protocol and more of a fast one."""
    period_s = _period_s(bench, names)
    return math.ceil(min(max(usual, _WATCH_S / period_s), max(4, 40 / period_s)))


_INVENTS_NOTHING = "The DUT must show no value that was not sent"
ROWS = [
    DisplayRow("healthy-long", "The DUT must show a healthy battery for two minutes.", _for_two_minutes),
    DisplayRow("silence", "The DUT must notice that the battery has fallen silent.", _in_silence),
    DisplayRow(
        "silence-other-node",
        "The DUT must notice that the battery has fallen silent, while other nodes talk.",
        _in_silence_beside_other_nodes,
    ),
    DisplayRow("silence-recovery", "The DUT must show the battery's new values after a silence.", _after_silence),
    DisplayRow("frames-lost", f"{_INVENTS_NOTHING}, while one frame in five is lost.", _with_lost_frames),
    DisplayRow(
        "frames-lost-in-message",
        f"{_INVENTS_NOTHING}, while single frames of a multi-frame message are lost.",
        _with_frames_lost_inside_a_message,
    ),
    DisplayRow("frames-short", f"{_INVENTS_NOTHING}, when frames are too short.", _with_short_frames),
    DisplayRow(
        "frames-foreign", "The DUT must ignore foreign frames whose IDs resemble the battery's.", _beside_foreign_frames
    ),
    DisplayRow("other-address", "The DUT should find a battery that has another address.", _at_another_address),
]
