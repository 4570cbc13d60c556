"""A display for a Pylontech battery, which prints one line each second. It knows python-can, and nothing of bmsnode.

Test it in this file's folder, with a Python that has python-can:

    bmsnode test monitor --strict --config display.yaml --virtual-time -- python display.py
"""

import struct
import time

import can

CHARGE = 0x355
MEASUREMENTS = 0x356
ALARMS = 0x359
LENGTHS = {CHARGE: 2, MEASUREMENTS: 6, ALARMS: 2}
ALARM_BITS = {"high_voltage": 1, "low_voltage": 2, "hot": 3, "cold": 4}

TIMEOUT_S = 5.0
PERIOD_S = 1.0


def describe(frames):
    """Return the line for the screen, given the data of the battery's last frames."""
    (soc_percent,) = struct.unpack_from("<H", frames[CHARGE])
    voltage_cv, current_da, temperature_dc = struct.unpack_from("<hhh", frames[MEASUREMENTS])
    (alarms,) = struct.unpack_from("<H", frames[ALARMS])
    values = f"{soc_percent} %, {voltage_cv / 100:.2f} V, {current_da / 10:.1f} A, {temperature_dc / 10:.1f} C"
    flags = " ".join(f"{name}={alarms >> bit & 1}" for name, bit in ALARM_BITS.items())
    return f"battery online: {values}, {flags}"


def run(bus):
    frames = {}
    received_s = {}
    due_s = time.monotonic() + PERIOD_S
    while True:
        frame = bus.recv(max(0.0, due_s - time.monotonic()))
        now_s = time.monotonic()
        is_known = frame is not None and not frame.is_extended_id and frame.arbitration_id in LENGTHS
        if is_known and len(frame.data) >= LENGTHS[frame.arbitration_id]:
            frames[frame.arbitration_id] = frame.data
            received_s[frame.arbitration_id] = now_s
        if now_s < due_s:
            continue

        due_s = now_s + PERIOD_S
        # Only the battery's own frames are a sign of life, because an inverter also talks on this bus.
        if len(frames) == len(LENGTHS) and now_s - max(received_s.values()) < TIMEOUT_S:
            print(describe(frames), flush=True)
        else:
            print("battery offline", flush=True)


def main():
    with can.Bus() as bus:  # python-can finds the bus in CAN_INTERFACE and CAN_CHANNEL, or in ~/.canrc.
        run(bus)


if __name__ == "__main__":
    main()
