# An NMEA 2000 battery monitor. Set its address and instance in the `nmea2000` section of the configuration.
format: 1
dbc: nmea2000.dbc
about:
  talks_to: Chart plotters and other boat displays
  speaks_first: the battery
  evidence: matches real captures
defaults: {bitrate: 250000, pack: {cells: 4, capacity_ah: 100}}
services: {nmea2000: true}
parameters:
  maker_code: 2046  # This code is customary for a device that is not certified.
  product_code: 1
  heartbeat_period: 60000  # Sources disagree. Some devices send 6000 for the same period of one minute.
unused_bits: ones
send:
  AddressClaim:
    id_offset: address
    trigger: reply
    signals: {Serial: serial_number, Maker: maker_code, Function: 170, Class: 35, Industry: 4, MayChangeAddress: 1}
  BatteryStatus:
    id_offset: address
    while: claimed
    offset_ms: 5
    signals:
      Instance: instance
      Voltage: voltage_v if voltage_v <= 327.64 else NotAvailable
      Current: current_a
      Temperature: temperature_avg_c + 273.15
      SID: &sid round(uptime_s * 10) // 15 % 253
  DcDetail:
    id_offset: address
    while: claimed
    offset_ms: 6
    signals:
      SID: *sid
      Instance: instance
      SOC: soc_percent
      SOH: soh_percent
      TimeLeft: time_to_empty_min if discharging else NotAvailable
      Remaining: remaining_ah
  Heartbeat:
    id_offset: address
    while: claimed
    offset_ms: 8
    signals: {Period: heartbeat_period, Counter: {counter: true}}
  BatteryConfiguration:
    id_offset: address
    trigger: reply
    signals:
      Instance: instance
      NominalVoltage: >-
        NotAvailable if not 5 <= nominal_v < 60 else V6 if nominal_v < 9 else V12 if nominal_v < 18
        else V24 if nominal_v < 30 else V32 if nominal_v < 34.5 else V36 if nominal_v < 40.5
        else V42 if nominal_v < 45.5 else V48
      Chemistry: Lithium
      Capacity: capacity_ah * 100 / soh_percent
      Peukert: 1.05
      Efficiency: 99
  ProductInformation:
    id_offset: address
    trigger: reply
    signals:
      Version: 2.1
      ProductCode: product_code
      Model: {text: "{name}", pad: "\xff"}
      Software: {text: "1.0", pad: "\xff"}
      ModelVersion: {text: "{cells} cells", pad: "\xff"}
      Serial: {text: "{serial}", pad: "\xff"}
      LoadNumber: 1
  Refusal:
    id_offset: address
    trigger: reply
    signals: {Control: 1, PGN: refused_pgn}
receive:  # These messages are listed so that a scenario can read them with `heard`.
  Request: {mask: 0x3FF0000}
  PeerClaim: {mask: 0x3FF0000}
