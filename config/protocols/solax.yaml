# Solax's Triple Power. It has no known alarm bits, so a fault shows only as a limit of 0.
format: 1
dbc: solax.dbc
about:
  talks_to: Solax hybrid inverters, such as the X3
  speaks_first: the inverter
  evidence: matches real captures
defaults: {pack: {cells: 72}, contactors: {closed_at_start: false}}
parameters:
  modules: (cells + 17) // 18
  battery_type: 0x52  # the inverter checks the voltage against this and the modules; 0x83 has 16 cells a module
variables:
  unit: modules  # the one that 1877 last told of; 0 is the master
  announced: 0
  told_closed: 0  # the contactor was closed at the last poll
receive:
  Request:
    remember:
      unit: (unit + 1) % (modules + 1) if What == 1 or What == 2 else unit
      announced: announced or What == 1 or What == 2
      told_closed: connected if What == 1 or What == 2 else told_closed
    commands: {contactor-close: What == 2 and Close == 1, contactor-open: What == 2 and Close == 0}
    reply:
      - when: (What == 1 or What == 2) and connected and not told_closed
        send: [Closing]
        delay_ms: 3
      - when: What == 1 or What == 2
        send: [Limits, Values, Extremes, Status, CellExtremes, Unit, Lifetime]
        delay_ms: 3
        gap_ms: 1.5
      - when: (What == 1 or What == 2) and not (announced and connected)
        send: [Announce]
      - {when: What == 5, send: ["Serial_{part}"], interleave: true, delay_ms: 3, gap_ms: 1.5}
send:
  Announce: {trigger: reply}
  Closing:
    trigger: reply
    signals: {Undecoded: 0x00010002, Closed: 1}
  Limits:  # a real one gives these with its contactor open too
    trigger: reply
    signals:
      ChargeVoltage: charge_limit_v
      DischargeVoltage: discharge_limit_v
      ChargeCurrentLimit: charge_available_a
      DischargeCurrentLimit: discharge_available_a
  Values:
    trigger: reply
    signals: {Voltage: voltage_v, Current: current_a, SOC: soc_percent, Remaining: remaining_wh}
  Extremes:
    trigger: reply
    signals:
      MaxTemperature: temperature_max_c
      MinTemperature: temperature_min_c
      MaxCell: cell_max_v
      MinCell: cell_min_v
  CellExtremes:
    trigger: reply
    signals: {ChargeForbidden: charge_available_a == 0, MaxCellFine: cell_max_v * 1000, MinCellFine: cell_min_v * 1000}
  Lifetime:
    trigger: reply
    signals: {Undecoded: 0x0A07, Energy: charged_wh}
  "Serial_{part}":
    trigger: reply
    index: {n: modules + 1}
    signals: {Unit: n - 1, Text: {text: "{serial}", skip: 7 * part}}
  Status:
    trigger: reply
    signals: {Temperature: temperature_avg_c, Modules: modules, Contactor: connected, Cycles: cycles // 1}
  Unit:
    trigger: reply
    signals: {BatteryType: battery_type, Firmware: 0x22 if unit else 0, Which: 16 * unit if unit else 2}
