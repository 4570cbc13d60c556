# BYD's Battery-Box Premium LVS. It uses the Victron layout in frames of 8 bytes, and sends some more frames.
format: 1
dbc: byd-lv.dbc
about:
  talks_to: Victron GX devices, and readers that need 8-byte frames
  speaks_first: the battery
  evidence: matches real captures
defaults:
  pack: {cells: 16, capacity_ah: 156}
  protection: {over_current: {limit_a: 180}}
  identity: {name: Battery-Box LVS, maker: BYD}
max_cells: 76  # The voltage signal holds at most 327.67 V.
parameters:
  modules: 2  # The number of modules in parallel
variables:
  force_charge: {set: soc_percent < 5, clear: soc_percent >= 10}
send:
  Limits:
    signals:
      ChargeVoltage: charge_limit_v
      ChargeCurrentLimit: charge_limit_a
      DischargeCurrentLimit: discharge_limit_a
      DischargeVoltage: discharge_limit_v
  Charge:
    signals:
      SOC: soc_percent
      SOH: soh_percent
      SocFine: 0  # A real LVS sends 0 here.
  Measurements:
    signals:
      Voltage: voltage_v
      Current: current_a
      Temperature: temperature_avg_c
      Cycles: cycles // 1
  Alarms:
    signals:
      FaultGeneral: 1 if faulted else 2
      FaultHighVoltage: 1 if fault.cell_over_voltage or fault.pack_over_voltage else 2
      FaultLowVoltage: 1 if fault.cell_under_voltage or fault.pack_under_voltage else 2
      FaultHot: 1 if fault.over_temperature else 2
      FaultCold: 1 if fault.under_temperature else 2
      FaultHotCharging: 1 if fault.over_temperature else 2
      FaultColdCharging: 1 if fault.under_temperature else 2
      FaultDischargeCurrent: 1 if fault.discharge_over_current else 2
      FaultChargeCurrent: 1 if fault.charge_over_current else 2
      FaultContactor: 1 if fault.contactor_welded else 2
      FaultShortCircuit: 2
      FaultInternal: 1 if fault.communication or fault.balancing or fault.precharge or fault.isolation else 2
      FaultImbalance: 2
      WarningGeneral: 1 if warned else 2
      WarningHighVoltage: 1 if warning.cell_over_voltage or warning.pack_over_voltage else 2
      WarningLowVoltage: 1 if warning.cell_under_voltage or warning.pack_under_voltage else 2
      WarningHot: 1 if warning.over_temperature else 2
      WarningCold: 1 if warning.under_temperature else 2
      WarningHotCharging: 1 if warning.over_temperature else 2
      WarningColdCharging: 1 if warning.under_temperature else 2
      WarningDischargeCurrent: 1 if warning.discharge_over_current else 2
      WarningChargeCurrent: 1 if warning.charge_over_current else 2
      WarningContactor: 1 if warning.contactor_welded else 2
      WarningShortCircuit: 2
      WarningInternal: 1 if warning.communication or warning.balancing or warning.precharge or warning.isolation else 2
      WarningImbalance: 2
  Extremes:
    signals:
      MinCell: cell_min_v * 1000
      MaxCell: cell_max_v * 1000
      MinTemperature: temperature_min_c + 273.15
      MaxTemperature: temperature_max_c + 273.15
  Maker: {signals: {Text: {text: "{maker}"}}}
  Build:
    signals: {Product: 0x694C, FirmwareMajor: 0x01, FirmwareMinor: 0x17, Available: remaining_ah}
  Requests: {signals: {ForceCharge: 255 if force_charge else 0}}
  "Name_{n}": {signals: {Text: {text: "{name}", skip: 8 * n}}}
  Modules:
    signals:
      Online: modules
      BlockingCharge: 0 if charge_enabled else modules
      BlockingDischarge: 0 if discharge_enabled else modules
  LowestCell: {signals: {Text: {text: "{cell_min_n}"}}}
  HighestCell: {signals: {Text: {text: "{cell_max_n}"}}}
  Coldest: {signals: {Text: {text: "{temperature_min_n}"}}}
  Hottest: {signals: {Text: {text: "{temperature_max_n}"}}}
  Energy: {signals: {Charged: charged_wh / 1000, Discharged: discharged_wh / 1000}}
  Capacity: {signals: {Capacity: capacity_ah * 100 / soh_percent}}
  "Serial_{n}": {signals: {Text: {text: "{serial}", skip: 8 * n}}}
  Family: {signals: {Text: {text: PREMIUM}}}
