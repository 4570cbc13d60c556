# What Victron inverters expect of a CAN-bus battery.
format: 1
dbc: victron.dbc
about:
  talks_to: Victron GX devices
  speaks_first: the battery
  evidence: two sources
defaults: {pack: {cells: 16}}
max_cells: 76  # The voltage signal holds at most 327.67 V.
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
      SocFine: soc_percent
  Measurements:
    signals:
      Voltage: voltage_v
      Current: current_a
      Temperature: temperature_avg_c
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
  Name:
    signals:
      "Character_{n}": {text: "{name}", skip: n - 1, pad: " "}
  Extremes:
    signals:
      MinCell: cell_min_v * 1000
      MaxCell: cell_max_v * 1000
      MinTemperature: temperature_min_c + 273.15
      MaxTemperature: temperature_max_c + 273.15
  Capacity:
    signals:
      Capacity: capacity_ah
