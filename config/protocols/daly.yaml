# Daly's smart BMS. It sends no current limits.
format: 1
dbc: daly.dbc
about:
  talks_to: dbus-serialbattery, loggers and displays that poll
  speaks_first: the host
  evidence: two sources
defaults: {bitrate: 250000, pack: {cells: 16, capacity_ah: 100}}
max_cells: 48
parameters:
  # Sources disagree. With -1, a raw value above 30000 is a discharge, as dalybms and dbus-serialbattery read it.
  current_sign: -1
receive:
  AskRating: {reply: [{send: [Rating]}]}
  AskValues: {reply: [{send: [Values]}]}
  AskCellExtremes: {reply: [{send: [CellExtremes]}]}
  AskTemperatureExtremes: {reply: [{send: [TemperatureExtremes]}]}
  AskSwitches: {reply: [{send: [Switches]}]}
  AskBuild: {reply: [{send: [Build]}]}
  AskCellVoltages: {reply: [{send: [CellVoltages]}]}
  AskTemperatures: {reply: [{send: [Temperatures]}]}
  AskBalancing: {reply: [{send: [Balancing]}]}
  AskAlarms: {reply: [{send: [Alarms]}]}
send:
  Rating:
    trigger: reply
    signals:
      RatedCapacity: capacity_ah * 100 / soh_percent * 1000
      NominalCell: nominal_v / cells // 0.1 * 100  # This is the voltage on the label, such as 3.2 V for LFP.
  Values:
    trigger: reply
    signals: {Voltage: voltage_v, Current: current_sign * current_a, SOC: soc_percent}
  CellExtremes:
    trigger: reply
    signals:
      MaxCell: cell_max_v * 1000
      MaxCellNumber: cell_max_n
      MinCell: cell_min_v * 1000
      MinCellNumber: cell_min_n
  TemperatureExtremes:
    trigger: reply
    signals:
      MaxTemperature: temperature_max_c
      MaxSensor: temperature_max_n
      MinTemperature: temperature_min_c
      MinSensor: temperature_min_n
  Switches:
    trigger: reply
    signals:
      Mode: Charging if charging else Discharging if discharging else Idle
      ChargeEnable: charge_enabled
      DischargeEnable: discharge_enabled
      Life: {counter: true}
      Remaining: remaining_ah * 1000
  Build:
    trigger: reply
    signals: {Cells: cells, Sensors: sensors, ChargerPresent: charging, LoadPresent: discharging, Cycles: cycles // 1}
  CellVoltages:
    trigger: reply
    index: {n: (cells + 2) // 3}
    signals: {Part: n, "Cell_{k}": "cell_v[3 * (n - 1) + k] * 1000"}
  Temperatures:
    trigger: reply
    index: {n: (sensors + 6) // 7}
    signals: {Part: n, "Sensor_{k}": "temperature_c[7 * (n - 1) + k]"}
  Balancing:
    trigger: reply
    signals: {"Cell_{n}": "cell_balancing[n]"}
  Alarms:
    trigger: reply
    signals:
      WarningCellHigh: warning.cell_over_voltage
      WarningCellLow: warning.cell_under_voltage
      WarningPackHigh: warning.pack_over_voltage
      WarningPackLow: warning.pack_under_voltage
      WarningHotCharging: warning.over_temperature
      WarningColdCharging: warning.under_temperature
      WarningHotDischarging: warning.over_temperature
      WarningChargeCurrent: warning.charge_over_current
      WarningDischargeCurrent: warning.discharge_over_current
      FaultCellHigh: fault.cell_over_voltage
      FaultCellLow: fault.cell_under_voltage
      FaultPackHigh: fault.pack_over_voltage
      FaultPackLow: fault.pack_under_voltage
      FaultHotCharging: fault.over_temperature
      FaultColdCharging: fault.under_temperature
      FaultHotDischarging: fault.over_temperature
      FaultChargeCurrent: fault.charge_over_current
      FaultDischargeCurrent: fault.discharge_over_current
      FaultMonitorChip: fault.communication or fault.balancing
      FaultPrecharge: fault.precharge
inverter_sends:  # These frames are sent only on the second bus of a gateway.
  - {inject: "18500140#0000000000000000", every_ms: 1000}
  - {inject: "18900140#0000000000000000", every_ms: 1000}
  - {inject: "18910140#0000000000000000", every_ms: 1000}
  - {inject: "18920140#0000000000000000", every_ms: 1000}
  - {inject: "18930140#0000000000000000", every_ms: 1000}
  - {inject: "18940140#0000000000000000", every_ms: 1000}
  - {inject: "18950140#0000000000000000", every_ms: 1000}
  - {inject: "18960140#0000000000000000", every_ms: 1000}
  - {inject: "18970140#0000000000000000", every_ms: 1000}
  - {inject: "18980140#0000000000000000", every_ms: 1000}
