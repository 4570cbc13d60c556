# This file tells bmsnode which protocol the example chargers speak, and where they report their output.
protocol: pylontech
device:
  dbc: charger.dbc
  receive:
    ChargerStatus: {set: {current_a: OutputCurrent}, timeout_ms: 1000}
    ChargerSetpoint: {set: {charger_voltage_v: VoltageSetpoint}}
  react_s: 3
  lost_s: 10
