"""This package turns a node's readings into CAN frames, and received frames into commands, inputs and replies.

A protocol is mostly data: a DBC describes the messages, and a profile (a YAML file) says when each message is sent and
how each request is answered. The bundled protocols and a user's own protocol run on the same engine.

- `dbc/` reads a DBC, or a file of a similar format, into messages and signals.
- `engine/` checks a profile against its DBC and runs the profile. It handles broadcasts and simple replies.
- `transports/` splits long payloads into frames, and reassembles them.
- `services/` holds the parts that need a state machine in code, such as UDS, CANopen and the charging sessions.
- `decoder/` turns the battery's frames back into readings.

The modules in this folder connect those packages to the node:

- `profile` defines the keys of a profile file, and `protocol` joins a profile with its DBC and its services.
- `service` defines the interface between the node and each running part of a protocol.
- `transmitter` turns payloads into frames, and `address` finds the listeners of a received frame.
- `dut` describes the messages and the timing of the device under test (DUT).
"""
