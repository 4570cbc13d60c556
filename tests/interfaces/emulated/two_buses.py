"""Runs a command with the emulated interfaces vcan0 and vcan1, which have no battery on them."""

import asyncio
import subprocess
import sys
from contextlib import closing
from functools import partial

from bmsnode.interfaces.emulated import seccomp
from bmsnode.interfaces.emulated.bus import EmulatedBus
from bmsnode.interfaces.emulated.emulator import Emulator


class EmptyUplink:
    def on_program_frame(self, frame):
        pass

    def on_illegal_write(self, description):
        print("illegal:", description)


async def main():
    buses = {name: EmulatedBus(EmptyUplink()) for name in ("vcan0", "vcan1")}
    with closing(Emulator(buses, print)) as emulator:
        program = subprocess.Popen(sys.argv[1:], preexec_fn=partial(seccomp.install, emulator.handover_descriptor))
        emulator.start()
        return await asyncio.to_thread(program.wait)


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
