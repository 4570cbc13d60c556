# A TABOS battery's BMU. It answers requests, in CANopen and in the polled protocol, so it has no DBC.
format: 1
about:
  talks_to: Mobile robots; CANopen masters
  speaks_first: the master, after the battery's boot-up frame
  evidence: one source
services:
  tabos: true
inverter_sends:  # These frames are sent only on the second bus of a gateway.
  - {inject: "460#60", every_ms: 1000}
