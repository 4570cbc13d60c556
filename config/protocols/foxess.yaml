# FoxESS's HV2600 and ECS, which extend Solax's protocol. The frames of absent modules and cells are all zeros.
format: 1
dbc: foxess.dbc
about:
  talks_to: FoxESS inverters, such as the KH
  speaks_first: the inverter
  evidence: two sources
defaults: {pack: {cells: 64}, contactors: {closed_at_start: false}}
max_cells: 144
parameters:
  modules: min(8, (cells + 15) // 16)
variables:
  unit: modules  # This is the unit that 0x1877 last described. 0 is the master.
  told_pack: 0
  told_modules: 0
  close_asked: 0
  open_asked: 0
# Newer inverters poll the pack and its modules. Older inverters ask for the contactor, as Solax inverters do.
commands:
  contactor-close: (close_asked or (told_pack and told_modules)) and not open_asked
  contactor-open: open_asked
receive:
  Request:
    remember:
      unit: (unit + 1) % (modules + 1) if What == 1 and Detail == 0 else unit
      told_pack: told_pack or (What == 1 and Detail == 0)
      told_modules: told_modules or (What == 1 and Detail == 1)
      close_asked: close_asked or (What == 2 and Detail == 1)
      # Battery-Emulator sends this frame after every poll, so it counts only after a request to close.
      open_asked: (close_asked and Detail == 0) if What == 2 else open_asked
    reply:
      - when: What == 1 and Detail == 0
        send: [Limits, Values, Extremes, Status, CellExtremes, Unit, Lifetime, Condition]
      - {when: What == 1 and Detail == 1, send: ["Module_{n}"]}
      - {when: What == 1 and Detail == 2, send: ["Cells_{k}"]}
      - {when: What == 1 and Detail == 4, send: ["Temperatures_{k}"]}
      - {when: What == 5, send: ["Serial_{part}"], interleave: true}
send:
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
    signals:
      Temperature: temperature_avg_c
      Working: (1 << modules) - 1
      Modules: modules
      Contactor: connected
      Cycles: cycles // 1
  Unit:
    trigger: reply
    signals:
      Fault: Faulty if faulted else Healthy
      BatteryType: 0x84 if unit else 0x52
      Firmware: 0x1F if unit else 0x12
      Which: 16 * unit if unit else 1
  Condition:
    trigger: reply
    signals:
      Error: ModuleSilent if fault.communication else Healthy
      Mode: Faulty if faulted else Offline if not connected else Charging if charging else Discharging
  # Modules are not measured. Each module gets its share of the voltage, and the extremes of the whole pack.
  "Module_{n}":
    trigger: reply
    signals:
      ModuleCurrent: current_a if n <= modules else 0
      ModuleHighest: temperature_max_c if n <= modules else -50
      ModuleLowest: temperature_min_c if n <= modules else -50
      ModuleSOC: soc_percent if n <= modules else 0
      Undecoded: 0x0A if n <= modules else 0
      ModuleVoltage: voltage_v / modules * 1000 if n <= modules else 0
  "Cells_{k}":
    trigger: reply
    keep_absent: true
    signals: {"Cell_{n}": "cell_v[n] * 1000"}
  "Temperatures_{k}":  # Each module has eight temperatures, which share the pack's sensors.
    trigger: reply
    keep_absent: true
    signals: {"Point_{n}": "temperature_c[(n - 1) * sensors // (8 * modules) + 1]"}
inverter_sends:  # These frames are sent only on the second bus of a gateway.
  - {inject: "00001871#0100010000000000", every_ms: 1000}
  - {inject: "00001871#0100010001000000", every_ms: 1000}
  - {inject: "00001871#0100010002000000", every_ms: 1000}
  - {inject: "00001871#0100010004000000", every_ms: 1000}
