"""A 15 A load for a Pylontech battery, which prints its current. It knows python-can, and nothing of bmsnode.

Test it in this file's folder, with a Python that has python-can:

    bmsnode test load --strict --config load.yaml --virtual-time -- python load.py
"""

import struct
import time

import can

LIMITS = 0x351
MEASUREMENTS = 0x356
ALARMS = 0x359
REQUESTS = 0x35C
LENGTHS = {LIMITS: 8, MEASUREMENTS: 2, ALARMS: 2, REQUESTS: 1}

ALARMS_THAT_STOP = 0x098C  # These are low voltage, heat, over-current and a system error.
DISCHARGE_ENABLE = 0x40

RATED_A = 15.0
TIMEOUT_S = 5.0
PERIOD_S = 0.2


def allowed_a(frames):
    """Return the current that the load may draw, given the data of the battery's last frames."""
    _, _, limit_da, limit_dv = struct.unpack_from("<HhhH", frames[LIMITS])
    (voltage_cv,) = struct.unpack_from("<h", frames[MEASUREMENTS])
    (alarms,) = struct.unpack_from("<H", frames[ALARMS])
    is_enabled = frames[REQUESTS][0] & DISCHARGE_ENABLE
    is_too_empty = voltage_cv / 100 <= limit_dv / 10
    if alarms & ALARMS_THAT_STOP or is_too_empty or not is_enabled:
        return 0.0
    # Some batteries send the limit with the sign of a discharge.
    return min(RATED_A, abs(limit_da) / 10)


def run(bus):
    frames = {}
    received_s = {}
    while True:
        time.sleep(PERIOD_S)
        while (frame := bus.recv(timeout=0)) is not None:
            is_known = not frame.is_extended_id and frame.arbitration_id in LENGTHS
            if is_known and len(frame.data) >= LENGTHS[frame.arbitration_id]:
                frames[frame.arbitration_id] = frame.data
                received_s[frame.arbitration_id] = time.monotonic()

        # Old values are not safe to follow, so each of the four frames must be recent.
        current_a = 0.0
        if len(frames) == len(LENGTHS) and time.monotonic() - min(received_s.values()) < TIMEOUT_S:
            current_a = allowed_a(frames)
        print(f"drawing {current_a:.1f} A", flush=True)


def main():
    with can.Bus() as bus:  # python-can finds the bus in CAN_INTERFACE and CAN_CHANNEL, or in ~/.canrc.
        run(bus)


if __name__ == "__main__":
    main()
