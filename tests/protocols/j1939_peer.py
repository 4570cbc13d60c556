"""can-j1939 as the other end of a long message."""

import j1939


def j1939_charger(granted):
    """At address 0x56, granting so many packets at a time. With the latest payload of each PGN that it hears."""
    ecu, heard = j1939.ElectronicControlUnit(max_cmdt_packets=granted), {}
    ecu.connect(interface="socketcan", channel="can0")
    charger = j1939.ControllerApplication(j1939.Name(), 0x56, bypass_address_claim=True)
    ecu.add_ca(controller_application=charger)
    charger.subscribe(lambda priority, pgn, source, timestamp, data: heard.update({pgn: bytes(data)}))
    return charger, heard
