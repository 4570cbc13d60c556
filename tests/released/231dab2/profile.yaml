format: 1
dbc: pack.dbc
encoding: utf-8
defaults: {pack: {cells: 12}}
max_cells: 12
send:
  PackValues:
    period_ms: 200
    offset_ms: 3
    signals:
      PackVoltage: voltage_v
      PackCurrent: -current_a
      SOC: soc_percent
      ChargeAllowed: charge_enabled and not fault.cell_over_voltage
      Alive: {counter: true}
      Check: {checksum: crc8, polynomial: 0x1D, initial: 0xFF, final_xor: 0xFF, reflect: true, include_id: low_byte, include_length: true}
  Cells:
    period_ms: 250
    signals:
      "CellVoltage_{n}": cell_v[n + 1] * 1000
receive:
  ChargerStatus:
    commands: {charge-disable: OutputCurrent > 150}
    set: {current_a: "min(OutputCurrent, 50)"}
    timeout_ms: 1000
services:
  settings: {request: 0x410, reply: 0x411}
  uds: {request: 0x18DA01F1, reply: 0x18DAF101}
