# Pylontech's high-voltage stacks, such as the Powercube and the Force.
format: 1
dbc: pylontech-hv.dbc
about:
  talks_to: Growatt SPH, Deye and other high-voltage inverters
  speaks_first: the inverter
  evidence: matches real captures
defaults: {pack: {cells: 45}, identity: {name: PYLONTECH}}
parameters:
  address: 0  # This is 0 to 15, and is added to every ID except 0x4200.
  modules: (cells + 14) // 15
  current_sign: 1  # Sources disagree. With 1, a positive current is a charge.
  discharge_limit_sign: -1  # Some makers send the discharge current limit as a positive number.
  repeat_name: false  # Repeat the name in 0x42E0 and 0x42F0, for Deye inverters.
  cells_per_module: (cells + modules - 1) // modules
variables:
  asleep: 0
  force_charge: {set: soc_percent < 5, clear: soc_percent >= 10}
receive:
  Request:
    reply:
      - when: What == 0
        send: [Values, Limits, CellVoltages, CellTemperatures, Status, ModuleVoltages, ModuleTemperatures, Forbidden,
          FurtherErrors, "NameAgain_{n}"]
      - {when: What == 2, send: [Versions, Build, "Name_{n}"]}
  Sleep:
    id_offset: address
    remember: {asleep: Order == 0x55 or (asleep and Order != 0xAA)}
    commands: {contactor-open: Order == 0x55, contactor-close: Order == 0xAA}
  CloseRelay: {id_offset: address}  # This has no effect, because a fault blocks only its own direction.
  MaskSilence: {id_offset: address, reply: [{send: [MaskAnswer]}]}
send:
  MaskAnswer: &answer
    trigger: reply
    id_offset: address
    signals: {Agreed: 0xAA}
  Values:
    <<: *answer
    signals:
      Voltage: voltage_v
      Current: current_sign * current_a
      Temperature: temperature_avg_c
      SOC: soc_percent
      SOH: soh_percent
  Limits:
    <<: *answer
    signals:
      ChargeVoltage: charge_limit_v
      DischargeVoltage: discharge_limit_v
      ChargeCurrentLimit: charge_limit_a
      DischargeCurrentLimit: discharge_limit_sign * discharge_limit_a
  CellVoltages:
    <<: *answer
    signals:
      Highest: cell_max_v * 1000
      Lowest: cell_min_v * 1000
      HighestNumber: cell_max_n
      LowestNumber: cell_min_n
  CellTemperatures:
    <<: *answer
    signals:
      Highest: temperature_max_c
      Lowest: temperature_min_c
      HighestNumber: temperature_max_n
      LowestNumber: temperature_min_n
  Status:
    <<: *answer
    signals:
      Mode: Asleep if asleep else Charging if charging else Discharging if discharging else Idle
      ForceCharge: force_charge
      Cycles: cycles // 1
      ErrorCommunication: fault.communication
      ErrorRelay: fault.contactor_welded or fault.precharge
      ErrorOther: fault.balancing or fault.isolation
      WarningCellLow: warning.cell_under_voltage
      WarningCellHigh: warning.cell_over_voltage
      WarningPackLow: warning.pack_under_voltage
      WarningPackHigh: warning.pack_over_voltage
      WarningColdCharging: warning.under_temperature
      WarningHotCharging: warning.over_temperature
      WarningHotDischarging: warning.over_temperature
      WarningChargeCurrent: warning.charge_over_current
      WarningDischargeCurrent: warning.discharge_over_current
      FaultCellLow: fault.cell_under_voltage
      FaultCellHigh: fault.cell_over_voltage
      FaultPackLow: fault.pack_under_voltage
      FaultPackHigh: fault.pack_over_voltage
      FaultColdCharging: fault.under_temperature
      FaultHotCharging: fault.over_temperature
      FaultHotDischarging: fault.over_temperature
      FaultChargeCurrent: fault.charge_over_current
      FaultDischargeCurrent: fault.discharge_over_current
  # Modules are not measured. A module counts as one extreme cell, with all its other cells at the mean.
  ModuleVoltages:
    <<: *answer
    signals:
      Highest: ((cells_per_module - 1) * voltage_v / cells + cell_max_v) * 1000
      Lowest: ((cells_per_module - 1) * voltage_v / cells + cell_min_v) * 1000
      HighestNumber: (cell_max_n - 1) // cells_per_module + 1
      LowestNumber: (cell_min_n - 1) // cells_per_module + 1
  ModuleTemperatures:
    <<: *answer
    signals:
      Highest: temperature_max_c
      Lowest: temperature_min_c
      HighestNumber: (temperature_max_n - 1) * modules // sensors + 1
      LowestNumber: (temperature_min_n - 1) * modules // sensors + 1
  Forbidden:
    <<: *answer
    signals:
      Charging: 0 if charge_enabled else 0xAA
      Discharging: 0 if discharge_enabled else 0xAA
  FurtherErrors:
    <<: *answer
    signals: {Errors: 0}
  Versions:
    <<: *answer
    signals: {Hardware: 0x01020001, Software: 0x0201}
  Build:
    <<: *answer
    signals:
      Cells: cells
      Modules: modules
      CellsPerModule: cells_per_module
      # This is the voltage on the label, such as 3.2 V for each LFP cell.
      NominalVoltage: nominal_v / cells // 0.1 / 10 * cells
      Capacity: capacity_ah * 100 / soh_percent
  "Name_{n}":
    <<: *answer
    signals: {Text: {text: "{name}", skip: 8 * n}}
  "NameAgain_{n}":
    <<: *answer
    while: repeat_name
    signals: {Text: {text: "{name}", skip: 8 * n}}
inverter_sends:  # These frames are sent only on the second bus of a gateway.
  - {inject: "00004200#0000000000000000", every_ms: 1000}
  - {inject: "00004200#0200000000000000", every_ms: 5000}
