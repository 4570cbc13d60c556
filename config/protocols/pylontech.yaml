# What solar inverters expect of a Pylontech battery.
format: 1
dbc: pylontech.dbc
about:
  talks_to: Deye, Sol-Ark and other 48 V inverters
  speaks_first: the battery
  evidence: matches real captures
defaults: {pack: {cells: 15}, identity: {name: PYLON}}
max_cells: 76  # The voltage signal holds at most 327.67 V.
parameters:
  modules: 1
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
      FaultSystemError:
        fault.communication or fault.balancing or fault.precharge or fault.isolation or fault.contactor_welded
      WarningHighVoltage: warning.cell_over_voltage or warning.pack_over_voltage
      WarningLowVoltage: warning.cell_under_voltage or warning.pack_under_voltage
      WarningHot: warning.over_temperature
      WarningCold: warning.under_temperature
      WarningDischargeCurrent: warning.discharge_over_current
      WarningChargeCurrent: warning.charge_over_current
      WarningSystemError:
        warning.communication or warning.balancing or warning.precharge or warning.isolation or warning.contactor_welded
      Modules: modules
      Character_1: 0x50  # "PN"
      Character_2: 0x4E
  Requests:
    signals:
      ChargeEnable: charge_enabled
      DischargeEnable: discharge_enabled
      ForceCharge: force_charge
  Name:
    signals:
      "Character_{n}": {text: "{name}", skip: n - 1, pad: " "}
