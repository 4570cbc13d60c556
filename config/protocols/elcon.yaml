# A BMS that commands an Elcon or TC charger. The current that the charger reports charges the pack.
format: 1
dbc: elcon.dbc
about:
  talks_to: Elcon and TC chargers
  speaks_first: both
  evidence: matches real captures
defaults: {bitrate: 250000}  # The 6.6 kW chargers use 500000.
parameters:
  charger: 0xE5  # This is the charger's address. Further chargers use 0xE7, 0xE8 and 0xE9.
send:
  Command:
    id_offset: (charger - 0xE5) * 0x100
    signals:
      ChargeVoltage: charge_limit_v
      ChargeCurrentLimit: charge_limit_a
      Control: Charge if charge_enabled else Stop
receive:
  ChargerStatus:
    id_offset: charger - 0xE5
    set: {current_a: OutputCurrent}
    timeout_ms: 3000
