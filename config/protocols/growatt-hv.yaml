# Growatt's ARK high-voltage batteries.
format: 1
dbc: growatt-hv.dbc
about:
  talks_to: Growatt high-voltage inverters
  speaks_first: the inverter
  evidence: matches real captures
defaults: {pack: {cells: 64}, limits: {discharge_c_rate: 0.5}, identity: {maker: GT}}
parameters:
  modules: (cells + 15) // 16
  cells_per_module: (cells + modules - 1) // modules
  # If this is false, the frames start at power-on. Use that for a reader that sends no heartbeat.
  wait_for_inverter: true
variables: {paired: 0}
receive:
  Heartbeat: {remember: {paired: 1}}
  Orders: {remember: {paired: 1}, commands: {clear-fault: ClearFault == 0xAA}}
  Time: {remember: {paired: 1}}
send:
  Limits:
    while: &running paired or not wait_for_inverter
    signals:
      ChargeVoltage: charge_limit_v
      ChargeCurrentLimit: charge_limit_a
      DischargeCurrentLimit: discharge_limit_a
      Mode: Charging if charging else Discharging if discharging else Standby if connected else Starting
      Error: faulted
      Balancing: balancing
      DischargeForbidden: discharge_limit_a == 0
      ChargeForbidden: charge_limit_a == 0
      Undecoded: 3
  Alarms:
    while: *running
    signals:
      FaultCellLow: fault.cell_under_voltage
      FaultCellHigh: fault.cell_over_voltage
      FaultChargeCurrent: fault.charge_over_current
      FaultDischargeCurrent: fault.discharge_over_current
      FaultPackLow: fault.pack_under_voltage
      FaultPackHigh: fault.pack_over_voltage
      FaultSystem:
        fault.communication or fault.balancing or fault.precharge or fault.isolation or fault.contactor_welded
      FaultColdCharging: fault.under_temperature
      FaultHotCharging: fault.over_temperature
      FaultHotDischarging: fault.over_temperature
      WarningCommunication: warning.communication
      WarningColdCharging: warning.under_temperature
      WarningHotCharging: warning.over_temperature
      WarningHotDischarging: warning.over_temperature
      WarningPackLow: warning.pack_under_voltage
      WarningCellLow: warning.cell_under_voltage
      WarningCellHigh: warning.cell_over_voltage
      WarningPackHigh: warning.pack_over_voltage
      WarningChargeCurrent: warning.charge_over_current
      WarningDischargeCurrent: warning.discharge_over_current
  Values:
    while: *running
    signals:
      Voltage: voltage_v
      Current: current_a
      MaxTemperature: temperature_max_c
      SOC: soc_percent
      SOH: soh_percent
  Charge:
    while: *running
    signals: {Remaining: remaining_ah, Capacity: capacity_ah, Maker: {text: "{maker}"}, Cycles: cycles // 1}
  Build:
    while: *running
    signals: {DischargeVoltage: discharge_limit_v, Temperature: temperature_avg_c, Cells: cells, Modules: modules}
  CellPlaces:
    while: *running
    signals:
      MaxCellModule: (cell_max_n - 1) // cells_per_module + 1
      MaxCellNumber: (cell_max_n - 1) % cells_per_module + 1
      MinCellModule: (cell_min_n - 1) // cells_per_module + 1
      MinCellNumber: (cell_min_n - 1) % cells_per_module + 1
      MinTemperature: temperature_min_c
  SensorPlaces:  # A sensor is identified by the first of the cells that it covers.
    while: *running
    signals:
      HottestModule: (temperature_max_n - 1) * cells // sensors // cells_per_module + 1
      HottestCell: (temperature_max_n - 1) * cells // sensors % cells_per_module + 1
      ColdestModule: (temperature_min_n - 1) * cells // sensors // cells_per_module + 1
      ColdestCell: (temperature_min_n - 1) * cells // sensors % cells_per_module + 1
      ActualCapacity: soh_percent
  Bank:
    while: *running
    signals: {Maker: {text: "{maker}"}, Packs: 1, Cells: cells}
  CellExtremes:
    while: *running
    signals:
      ChargeEnable: charge_limit_a > 0  # bms-to-inverter reads these two bits, and not the flags of 0x3110.
      DischargeEnable: discharge_limit_a > 0
      Chemistry: NMC if nominal_v / cells > 3.5 else LFP if nominal_v / cells > 2.8 else LTO
      MaxCell: cell_max_v * 1000
      MinCell: cell_min_v * 1000
  Version:
    while: *running
    signals: {Maker: {text: "{maker}"}, Hardware: 1, CellCutOff: charge_limit_v / cells * 1000}
  Rating:
    while: *running
    signals:
      # This is the energy on the battery's label.
      RatedEnergy: nominal_v / cells // 0.1 / 10 * cells * capacity_ah / soh_percent / 10
  Serial:
    while: *running
    index: {n: 3}
    signals: {Part: n - 1}  # No source documents this text, and the only known emulator sends zeros.
  Energy:
    while: *running
    signals: {"Pack_{n}": 1, Discharged: discharged_wh / 1000, Charged: charged_wh / 1000}
  "Spare_{n}": {while: *running}
inverter_sends:  # These frames are sent only on the second bus of a gateway.
  - {inject: "00003010#0000000000000000", every_ms: 1000}
