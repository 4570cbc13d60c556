"""A gateway from a Pylontech battery to an SMA inverter. It knows python-can, and nothing of bmsnode.

Test it in this file's folder, with a Python that has python-can:

    bmsnode test gateway --strict --config gateway.yaml --virtual-time -- python gateway.py can1
"""

import struct
import sys
import time

import can

# These frames have the same ID in both protocols.
LIMITS = 0x351
CHARGE = 0x355
MEASUREMENTS = 0x356
# Only the battery sends these frames.
ALARMS = 0x359
REQUESTS = 0x35C
# Only the inverter knows this frame.
SMA_ALARMS = 0x35A

LENGTHS = {LIMITS: 8, CHARGE: 4, MEASUREMENTS: 6, ALARMS: 4, REQUESTS: 1}
CHARGE_ENABLE = 0x80
DISCHARGE_ENABLE = 0x40
# This gives the place of SMA's alarm for each bit of the battery's alarms: high and low voltage, heat, cold,
# over-current in discharge and in charge, and a system error.
SMA_PLACES = {1: 1, 2: 2, 3: 3, 4: 4, 7: 7, 8: 8, 11: 11}
SMA_GENERAL_ALARM = 0
SMA_ALARM_COUNT = 13

TIMEOUT_S = 5.0
PERIOD_S = 1.0


def sma_alarms(bits):
    """Return four bytes in which each alarm has two bits: 1 if it is raised, and 2 if it is not."""
    raised = {place for bit, place in SMA_PLACES.items() if bits >> bit & 1}
    if raised:
        raised.add(SMA_GENERAL_ALARM)
    return struct.pack("<I", sum((1 if place in raised else 2) << 2 * place for place in range(SMA_ALARM_COUNT)))


def translate(frames):
    """Return the data of SMA's frames by their IDs, given the data of the battery's frames."""
    charge_dv, charge_da, discharge_da, discharge_dv = struct.unpack_from("<HhhH", frames[LIMITS])
    # SMA's protocol has no enable flags, so only a limit of 0 stops the inverter.
    if not frames[REQUESTS][0] & CHARGE_ENABLE:
        charge_da = 0
    if not frames[REQUESTS][0] & DISCHARGE_ENABLE:
        discharge_da = 0
    faults, warnings = struct.unpack_from("<HH", frames[ALARMS])
    return {
        LIMITS: struct.pack("<HhhH", charge_dv, charge_da, discharge_da, discharge_dv),
        CHARGE: frames[CHARGE][:4],
        MEASUREMENTS: frames[MEASUREMENTS][:6],
        SMA_ALARMS: sma_alarms(faults) + sma_alarms(warnings),
    }


def run(battery, inverter):
    frames = {}
    received_s = {}
    while True:
        due_s = time.monotonic() + PERIOD_S
        while (wait_s := due_s - time.monotonic()) > 0:
            frame = battery.recv(wait_s)
            if frame is None or frame.is_extended_id or frame.arbitration_id not in LENGTHS:
                continue
            if len(frame.data) >= LENGTHS[frame.arbitration_id]:
                frames[frame.arbitration_id] = frame.data
                received_s[frame.arbitration_id] = time.monotonic()

        # Old values are not safe to forward. The gateway falls silent instead, and the inverter then stops.
        if len(frames) == len(LENGTHS) and time.monotonic() - min(received_s.values()) < TIMEOUT_S:
            for can_id, data in translate(frames).items():
                inverter.send(can.Message(arbitration_id=can_id, is_extended_id=False, data=data))


def main():
    # python-can finds the battery's bus in CAN_INTERFACE and CAN_CHANNEL, or in ~/.canrc.
    with can.Bus() as battery, can.Bus(channel=sys.argv[1]) as inverter:
        run(battery, inverter)


if __name__ == "__main__":
    main()
