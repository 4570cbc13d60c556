# Solax's Triple Power. No alarm bits are known, so a fault shows only as a current limit of 0.
format: 1
dbc: solax.dbc
about:
  talks_to: Solax hybrid inverters, such as the X3
  speaks_first: the inverter
  evidence: matches real captures
defaults: {pack: {cells: 72}, contactors: {closed_at_start: false}}
parameters:
  modules: (cells + 17) // 18
  # The inverter checks the voltage against this type and the number of modules. Type 0x83 has 16 cells in a module.
  battery_type: 0x52
variables:
  unit: modules  # This is the unit that 0x1877 last described. 0 is the master.
  announced: 0
  told_closed: 0  # This is true if the contactor was closed at the last poll.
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
  Limits:  # A real battery also sends the limits while its contactor is open.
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
inverter_sends:  # These frames are sent only on the second bus of a gateway.
  - {inject: "00001871#0100010000000000", every_ms: 1000}
