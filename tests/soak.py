"""Random inputs and frames, with the invariants checked on every tick. `make soak` runs thirty days."""

import argparse
import math
from functools import partial
from multiprocessing import Pool
from random import Random

import can

from bmsnode import Simulation
from bmsnode.files import bundled
from bmsnode.firmware.controller import COMMANDS
from bmsnode.firmware.faults import FLAG_NAMES
from bmsnode.protocols.address import EXTENDED, ID_BITS
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.engine.tx_scheduler import TxScheduler
from bmsnode.protocols.service import WIRES, service_of
from bmsnode.sim.inputs import INPUTS

BLOCKING_BOTH = ("over_temperature", "over_current", "communication", "precharge", "isolation", "contactor_welded")
BLOCKING_CHARGE = ("cell_over_voltage", "pack_over_voltage", "under_temperature", *BLOCKING_BOTH)
BLOCKING_DISCHARGE = ("cell_under_voltage", "pack_under_voltage", *BLOCKING_BOTH)
PROTOCOLS = list(dict.fromkeys(["bms", "tabos", "compact", "pylontech", "victron", *bundled.names("protocol")]))
OFFER = "108#01F4010FB3010000"
CHARGERS = {  # what one sends in each state of the vehicle's
    "gbt27930": {
        "waiting": "1826F456#010100 1801F456#0001010101313233",
        "identify": "1801F456#AA01010101313233",
        "parameters": "1808F456#1C257C01DC05A00F",
        "ready": "100AF456#AA",
        "charge": "1812F456#F70E760E0000FD 1CECF456#110201FFFF001100",
        "stop": "101AF456#0400F0F0",
        "statistics": "181DF456#0000010001010101",
    },
    "chademo": {
        "waiting": f"{OFFER} 109#020000000120FFFF",
        **dict.fromkeys(("enabled", "closing"), f"{OFFER} 109#0200000001240000"),
        **dict.fromkeys(("request", "charge"), f"{OFFER} 109#021A000E0105FF3C"),
    },
}
USUAL = {"current_a": (-110, 110), "power_w": (-3000, 3000), "ambient_c": (-20, 70), "cell.N.voltage_v": (2, 4)}


def soak(seed, seconds):
    """Returns the states that it saw."""
    random = Random(seed)
    sim, states = Simulation(_config(seed, random)), set()
    nodes = sim._network.nodes
    demand = nodes[0].pack
    for tick in range(round(seconds * 10)):
        if random.random() < 0.02:
            _disturb(sim, random.choice(nodes), random)
        if nodes[0].session and tick % 2:
            _play_the_charger(sim, nodes[0], random)
        before = [node.readings for node in nodes]
        was_asked_a, was_by_power = demand.asked_a, demand.asked_w is not None
        sim.run(0.1)
        for node, earlier in zip(nodes, before, strict=True):
            _check(node, earlier, f"seed {seed}, tick {tick}, {node.name}")
            states.add(node.readings.state)
        if len(nodes) > 1 and demand.asked_w is None and not was_by_power:
            bounds_a = 0, was_asked_a, demand.asked_a  # a time-out may change it on either side of the tick
            flowing_a = sum(node.pack.string.current_a for node in nodes)
            assert min(bounds_a) - 1e-3 <= flowing_a <= max(bounds_a) + 1e-3, f"seed {seed}, tick {tick}"
    return states


def _config(seed, random):
    """Each protocol in turn; and each third seed has packs in parallel, on buses of their own."""
    pack = {"cells": random.choice([1, 3, 7, 13, 24]), "cell": random.choice(["lfp", "nca", "nmc"])}
    config = {"seed": seed, "protocol": PROTOCOLS[seed % len(PROTOCOLS)], "pack": pack}
    if (seed + seed // len(PROTOCOLS)) % 3 == 2:
        others = [
            {"iface": f"can{n}", "pack": {"soc_percent": random.uniform(5, 100)}} for n in range(random.choice([1, 2]))
        ]
        config |= {"dc_bus": "all", "nodes": [{}, *others]}
    return config


def _check(node, before, where):
    now, current_a = node.readings, node.pack.string.current_a
    assert (current_a <= 0 or before.charge_enabled) and (current_a >= 0 or before.discharge_enabled), where
    if now.faulted:
        assert not (now.charge_enabled and any(getattr(now.fault, name) for name in BLOCKING_CHARGE)), where
        assert not (now.discharge_enabled and any(getattr(now.fault, name) for name in BLOCKING_DISCHARGE)), where
    total = sum(value for value in now if type(value) is float) + sum(node.pack.string.voltages_v)
    assert math.isfinite(total + sum(cell.soc + cell.temperature_c for cell in node.pack.cells)), where


def _play_the_charger(sim, node, random):
    """Mostly what takes the session on, so that it gets to every state."""
    answers = CHARGERS[node.spec.protocol.name]
    state = node.session.state if random.random() < 0.99 else random.choice(list(answers))
    for frame in answers.get(state, answers["waiting"]).split():
        sim.send(frame, node.name)


def _disturb(sim, node, random):
    battery, choice = sim.nodes[node.name], random.random()
    if choice < 0.2:  # This removes every fault, so that the run is not one long fault.
        battery.set(dict.fromkeys(node.inputs) | {"current_a": random.uniform(-60, 60)})
        for name in ("clear-fault", "charge-enable", "discharge-enable", "contactor-close"):
            battery.command(name)
    elif choice < 0.3:
        battery.command(random.choice(COMMANDS))
    elif choice < 0.6:
        address = random.choice([*sorted(node.listens.addresses), 0x305])
        data = bytes(random.choice([0, 1, 2, 3, 0x10, 0x22, random.randrange(256)]) for _ in range(random.randrange(9)))
        frame = can.Message(arbitration_id=address & ID_BITS, is_extended_id=address >= EXTENDED, data=data)
        sim.send(frame, node.name)
    else:
        battery.set(_any_input(node, random))


def _any_input(node, random):
    name, (accepts, *_) = random.choice(list(INPUTS.items()))
    if name.startswith("signal"):
        return _lie(node, random)
    if name.startswith("override"):
        reading = random.choice(["charge_limit_a", "current_a", "soc_percent", "cell_v[1]", "temperature_c[*]"])
        return {
            f"override.{reading}": random.choice([None, -1e12, 1e12, random.uniform(-100, 100)]),
            f"override.fault.{random.choice(FLAG_NAMES)}": random.choice([True, False, None]),
        }
    if name in WIRES:
        return {name: random.choice([True, False, None])} if name in node.input_validator.wires else {}
    if name.startswith("message") and not name.endswith("fault"):
        if name.endswith("period_ms") and not node.spec.compiled_profile.speaks_first():
            return {}
        return {name.replace("NAME", "*"): random.choice([None, random.uniform(20, 100)])}
    if name.startswith("message"):
        message = random.choice(list(node.sends))
        if random.random() < 0.1:
            return {"message.*.fault": random.choice(accepts[:3])}
        return {f"message.{message}.fault": random.choice(node.input_validator.messages[message])}
    if accepts is bool or isinstance(accepts[0], str):
        value = accepts is bool or random.choice(accepts)
    else:
        value = random.choice([*accepts, *[random.uniform(*USUAL.get(name, accepts))] * 4])
    chips = node.readings.sensors
    number = {"cell": random.randint(1, node.readings.cells), "sens": random.randint(1, chips)}
    return {name.replace(".N.", f".{number.get(name[:4], random.randrange(chips))}."): value}


def _lie(node, random):
    tx_scheduler = service_of(node, TxScheduler)
    if not (messages := [name for name in tx_scheduler.sends if tx_scheduler.signals_of(name)]):
        return {}
    message = random.choice(messages)
    signal = random.choice(list(tx_scheduler.signals_of(message).values()))
    return {f"signal.{message}.{signal.name}": random.choice(queries.bit_range(signal)) * signal.scale + signal.offset}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--jobs", type=int, help="default: one for each core")
    options, seeds = parser.parse_args(), 120
    with Pool(options.jobs) as pool:
        seen = []
        for states in pool.imap(partial(soak, seconds=options.days * 86_400 / seeds), range(seeds)):
            seen.append(states)
            print(f"{len(seen)} of {seeds} seeds", flush=True)
    print(f"{options.days:g} days over {seeds} seeds, {len(set().union(*seen))} states seen, no invariant broken")
