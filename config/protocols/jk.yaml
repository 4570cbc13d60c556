# JK's BMS, in the second version of its protocol. It sends no discharge limits.
format: 1
dbc: jk.dbc
about:
  talks_to: dbus-serialbattery, loggers and displays
  speaks_first: the battery
  evidence: matches real captures
defaults: {bitrate: 250000, pack: {cells: 16, capacity_ah: 280}, protection: {over_current: {limit_a: 200}}}
max_cells: 28
parameters:
  address: 0  # This is added to each ID.
  current_sign: 1  # With 1, a positive current is a charge, as dbus-serialbattery and bms-to-inverter read it.
  charge_request: true  # Send the charge request, 0x1806E5F4.
send:
  Values:
    id_offset: address
    signals: {Voltage: voltage_v, Current: current_sign * current_a, SOC: soc_percent}
  CellExtremes:
    id_offset: address
    signals:
      MaxCell: cell_max_v * 1000
      MaxCellNumber: cell_max_n
      MinCell: cell_min_v * 1000
      MinCellNumber: cell_min_n
  Temperatures:
    id_offset: address
    signals:
      MaxTemperature: temperature_max_c
      MaxSensor: temperature_max_n
      MinTemperature: temperature_min_c
      MinSensor: temperature_min_n
      MeanTemperature: temperature_avg_c
  Alarms:
    id_offset: address
    while: faulted or warned
    signals:
      CellHigh: Severe if fault.cell_over_voltage else Minor if warning.cell_over_voltage else Clear
      CellLow: Severe if fault.cell_under_voltage else Minor if warning.cell_under_voltage else Clear
      PackHigh: Severe if fault.pack_over_voltage else Minor if warning.pack_over_voltage else Clear
      PackLow: Severe if fault.pack_under_voltage else Minor if warning.pack_under_voltage else Clear
      DischargeCurrent: Severe if fault.discharge_over_current else Minor if warning.discharge_over_current else Clear
      ChargeCurrent: Severe if fault.charge_over_current else Minor if warning.charge_over_current else Clear
      Hot: Severe if fault.over_temperature else Minor if warning.over_temperature else Clear
      Cold: Severe if fault.under_temperature else Minor if warning.under_temperature else Clear
      Insulation: Severe if fault.isolation else Minor if warning.isolation else Clear
      Communication: Severe if fault.communication else Minor if warning.communication else Clear
  Charge:
    id_offset: address
    signals:
      Remaining: remaining_ah
      Capacity: capacity_ah
      Drawn: cycles * capacity_ah * 100 / soh_percent
      Cycles: cycles // 1
  ChargeRequest:
    id_offset: address
    while: charge_request
    signals:
      ChargeVoltage: charge_limit_v
      ChargeCurrentLimit: charge_limit_a
      Control: Charge if charge_enabled else Stop
  Sensors:
    id_offset: address
    signals:
      "Present_{n}": n <= sensors
      "Sensor_{n}": temperature_c[n]
  "Cells_{k}":
    id_offset: address
    signals: {"Cell_{n}": "cell_v[n] * 1000"}
  Switches:
    id_offset: address
    signals: {ChargeEnable: charge_enabled, DischargeEnable: discharge_enabled, Balancing: balancing}
