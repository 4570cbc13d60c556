# Forced cells, a request for each service of each protocol, and a fault that comes and goes.
config: {pack: {cell: cell.yaml, cells: 15, noise: 0, spread: 0}}
steps:
  - set:
      cell.1.voltage_v: 3.301
      cell.2.voltage_v: 3.302
      cell.3.voltage_v: 3.303
      cell.4.voltage_v: 3.304
      cell.5.voltage_v: 3.305
      cell.6.voltage_v: 3.306
      cell.7.voltage_v: 3.307
      cell.8.voltage_v: 3.308
      cell.9.voltage_v: 3.309
      cell.10.voltage_v: 3.310
      cell.11.voltage_v: 3.311
      cell.12.voltage_v: 3.312
      cell.13.voltage_v: 3.313
      cell.14.voltage_v: 3.314
      cell.15.voltage_v: 3.315
      sensor.1.temperature_c: 21
      sensor.2.temperature_c: 22.5
      sensor.3.temperature_c: 27
      current_a: -12.3
  - wait_s: 1.5
  - send: 410#0001
  - send: 300#0009
  - send: 500#03220210
  - send: 500#300000
  - send: 460#60
  - send: 610#4000600000000000
  - send: 610#2B001805F4010000
  - send: 610#2B171000E8030000
  - set: {cell.7.voltage_v: 3.75, sensor.1.temperature_c: -3}
  - wait_s: 1
  - send: 500#031902FF
  - send: 500#300000
  - send: 460#6010
  - set: {cell.7.voltage_v: 3.307, sensor.1.temperature_c: 21}
  - send: 400#02
  - send: 200#02
  - wait_s: 1
