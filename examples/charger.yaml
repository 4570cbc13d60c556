# Tells bmsnode what the example chargers speak, and where they report their current.
protocol: pylontech
device:
  dbc: charger.dbc
  receive:
    ChargerStatus: {set: {current_a: OutputCurrent}, timeout_ms: 1000}
  react_s: 3
  lost_s: 10
