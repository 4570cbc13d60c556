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
from bmsnode.inputs import INPUTS, WIRES
from bmsnode.protocols.address import EXTENDED, ID_BITS
from bmsnode.protocols.engine import dbc
from bmsnode.protocols.engine.broadcast import Broadcaster

BLOCKING_BOTH = ("over_temperature", "over_current", "communication", "precharge", "isolation", "contactor_welded")
BLOCKING_CHARGE = ("cell_over_voltage", "pack_over_voltage", "under_temperature", *BLOCKING_BOTH)
BLOCKING_DISCHARGE = ("cell_under_voltage", "pack_under_voltage", *BLOCKING_BOTH)
PROTOCOLS = list(dict.fromkeys(["bms", "tabos", "compact", "pylontech", "victron", *bundled.names("protocol")]))
USUAL = {"current_a": (-110, 110), "power_w": (-3000, 3000), "ambient_c": (-20, 70), "cell.N.voltage_v": (2, 4)}


def soak(seed, seconds):
    """Returns the states that it saw."""
    random = Random(seed)
    protocol = PROTOCOLS[seed % len(PROTOCOLS)]
    pack = {"cells": random.choice([1, 3, 7, 13, 24]), "cell": random.choice(["lfp", "nca", "nmc"])}
    sim = Simulation({"seed": seed, "protocol": protocol, "pack": pack})
    node, states = sim._network.nodes[0], set()
    for tick in range(round(seconds * 10)):
        if random.random() < 0.02:
            _disturb(sim, random)
        before = sim.readings
        sim.run(0.1)
        now, current_a, where = sim.readings, node.pack.string.current_a, f"seed {seed}, tick {tick}"
        assert (current_a <= 0 or before.charge_enabled) and (current_a >= 0 or before.discharge_enabled), where
        if now.faulted:
            assert not (now.charge_enabled and any(getattr(now.fault, name) for name in BLOCKING_CHARGE)), where
            assert not (now.discharge_enabled and any(getattr(now.fault, name) for name in BLOCKING_DISCHARGE)), where
        total = sum(value for value in now if type(value) is float) + sum(node.pack.string.voltages_v)
        assert math.isfinite(total + sum(cell.soc + cell.temperature_c for cell in node.pack.cells)), where
        states.add(now.state)
    return states


def _disturb(sim, random):
    node, choice = sim._network.nodes[0], random.random()
    if choice < 0.2:  # mends everything, so that the run is not one long fault
        sim.set(dict.fromkeys(node.inputs) | {"current_a": random.uniform(-60, 60)})
        for name in ("clear-fault", "charge-enable", "discharge-enable", "contactor-close"):
            sim.command(name)
    elif choice < 0.3:
        sim.command(random.choice(COMMANDS))
    elif choice < 0.6:
        address = random.choice([*sorted(node.listens.addresses), 0x305])
        data = bytes(random.choice([0, 1, 2, 3, 0x10, 0x22, random.randrange(256)]) for _ in range(random.randrange(9)))
        sim.send(can.Message(arbitration_id=address & ID_BITS, is_extended_id=address >= EXTENDED, data=data))
    else:
        name, (accepts, *_) = random.choice(list(INPUTS.items()))
        if name.startswith("signal"):
            _lie(sim, random)
            return
        if name in WIRES:
            sim.set({name: random.choice([True, False, None])} if name in node.vocabulary.wires else {})
            return
        if name.startswith("message"):
            value = random.choice(accepts[:3])
        elif accepts is bool or isinstance(accepts[0], str):
            value = accepts is bool or random.choice(accepts)
        else:
            value = random.choice([*accepts, *[random.uniform(*USUAL.get(name, accepts))] * 4])
        chips = len(sim.readings.temperature_c)
        number = {"cell": random.randint(1, sim.readings.cells), "sens": random.randint(1, chips)}
        name = name.replace(".N.", f".{number.get(name[:4], random.randrange(chips))}.")
        sim.set({name.replace("NAME", random.choice([*node.sends, "*"])): value})


def _lie(sim, random):
    broadcaster = next(service for service in sim._network.nodes[0].services if isinstance(service, Broadcaster))
    if broadcaster.sends:
        message = random.choice(list(broadcaster.sends))
        signal = random.choice(list(broadcaster.signals_of(message).values()))
        sim.set(
            {f"signal.{message}.{signal.name}": random.choice(dbc.bit_range(signal)) * signal.scale + signal.offset}
        )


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
