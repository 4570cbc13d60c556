# Forced cells, a request for each protocol that waits for one, and a fault.
config: {pack: {cell: cell.yaml, cells: 16, noise: 0, spread: 0}}
steps:
  - set: {cell.*.voltage_v: 3.7, cell.2.voltage_v: 3.71, cell.9.voltage_v: 3.69, sensor.*.temperature_c: 21}
  - set: {sensor.2.temperature_c: 27, current_a: -12.3}
  - wait_s: 1.5
  - send: 151#0100000000000000
  - send: 301#1122334455667788
  - send: 00003010#0100000000000000
  - send: 00004200#0000000000000000
  - send: 00004200#0200000000000000
  - send: 00001871#0100010000000000
  - send: 18900140#0000000000000000
  - send: 18950140#0000000000000000
  - send: 18EAFF01#14F001
  - send: 1826F456#010100
  - send: 108#01F4010FB3010000
  - send: 109#020000000120FFFF
  - wait_s: 1
  - send: 1801F456#0001010101313233
  - set: {cell.7.voltage_v: 4.4, sensor.1.temperature_c: -3}
  - wait_s: 0.3
  - send: 00001871#0100010000000000
  - send: 00004200#0000000000000000
  - send: 18980140#0000000000000000
  - wait_s: 1.2
