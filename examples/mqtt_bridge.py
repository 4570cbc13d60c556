"""A bridge from a Pylontech battery to MQTT. It knows python-can and paho-mqtt, and nothing of bmsnode.

bmsnode test monitor --strict --config examples/mqtt_bridge.yaml --jobs 8 -- python examples/mqtt_bridge.py {mqtt_port}
"""

import json
import struct
import sys
import time

import can
import paho.mqtt.client as mqtt

# Each frame has a layout, and a name and a divisor for each of its numbers.
NUMBERS = {
    0x351: ("<HhhH", {"cvl": 10, "ccl": 10, "dcl": 10, "dvl": 10}),
    0x355: ("<HH", {"soc": 1, "soh": 1}),
    0x356: ("<hhh", {"voltage": 100, "current": 10, "temperature": 10}),
}
# Each flag is a bit of the first two bytes.
FLAGS = {
    0x359: {"high_voltage": 1, "low_voltage": 2, "hot": 3, "cold": 4, "discharge_current": 7, "charge_current": 8},
    0x35C: {"discharge_enabled": 6, "charge_enabled": 7},
}

TIMEOUT_S = 5.0
PERIOD_S = 1.0


def decode(frame):
    """Return the values in a frame. A frame of another node, or one that is too short, has none."""
    can_id = frame.arbitration_id
    if frame.is_extended_id:
        return {}
    if can_id in NUMBERS:
        layout, divisors = NUMBERS[can_id]
        if len(frame.data) >= struct.calcsize(layout):
            raws = struct.unpack_from(layout, frame.data)
            return {name: raw / divisors[name] for name, raw in zip(divisors, raws, strict=True)}
    if can_id in FLAGS and len(frame.data) >= 2:
        bits = int.from_bytes(frame.data[:2], "little")
        return {name: bool(bits >> bit & 1) for name, bit in FLAGS[can_id].items()}
    return {}


def run(bus, broker):
    state = {}
    received_s = None
    published_s = time.monotonic()
    while True:
        frame = bus.recv(timeout=0.2)
        now_s = time.monotonic()
        # Only a frame that the bridge understands is a sign of life, because an inverter also talks on this bus.
        if frame is not None and (values := decode(frame)):
            state |= values
            received_s = now_s

        if now_s - published_s >= PERIOD_S:
            published_s = now_s
            if received_s is not None and now_s - received_s < TIMEOUT_S:
                broker.publish("battery/state", json.dumps(state))
                broker.publish("battery/status", "online", retain=True)
            else:
                broker.publish("battery/status", "offline", retain=True)


def main():
    port = int(sys.argv[1]) if len(sys.argv) > 1 else 1883
    broker = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    broker.will_set("battery/status", "offline", retain=True)
    broker.connect("127.0.0.1", port)
    broker.loop_start()
    with can.Bus() as bus:  # python-can finds the bus in CAN_INTERFACE and CAN_CHANNEL, or in ~/.canrc.
        run(bus, broker)


if __name__ == "__main__":
    main()
