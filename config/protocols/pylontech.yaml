# What solar inverters expect of a Pylontech battery.
format: 1
dbc: pylontech.dbc
defaults: {pack: {cells: 15}}
max_cells: 76  # Voltage ends at 327.67 V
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
  Measurements:
    signals:
      Voltage: voltage_v
      Current: current_a
      Temperature: temperature_avg_c
  Alarms:
    signals:
      FaultHighVoltage: fault.cell_over_voltage or fault.pack_over_voltage
      FaultLowVoltage: fault.cell_under_voltage or fault.pack_under_voltage
      FaultHot: fault.over_temperature
      FaultCold: fault.under_temperature
      FaultDischargeCurrent: fault.discharge_over_current
      FaultChargeCurrent: fault.charge_over_current
      FaultSystemError: fault.communication or fault.balancing or fault.precharge or fault.isolation or fault.contactor_welded
      WarningHighVoltage: warning.cell_over_voltage or warning.pack_over_voltage
      WarningLowVoltage: warning.cell_under_voltage or warning.pack_under_voltage
      WarningHot: warning.over_temperature
      WarningCold: warning.under_temperature
      WarningDischargeCurrent: warning.discharge_over_current
      WarningChargeCurrent: warning.charge_over_current
      WarningSystemError: warning.communication or warning.balancing or warning.precharge or warning.isolation or warning.contactor_welded
      Modules: 1
      Character_1: 0x50  # "PN"
      Character_2: 0x4E
  Requests:
    signals:
      ChargeEnable: charge_enabled
      DischargeEnable: discharge_enabled
      ForceCharge: soc_percent < 5
  Name:
    signals:
      "Character_{n}": 0x50594C4F4E202020 >> 8 * (8 - n) & 0xFF  # "PYLON   "
