# The same firmware as in the `bms` protocol, with a smaller ID scheme.
format: 1
dbc: compact.dbc
about:
  talks_to: Your own code
  speaks_first: the battery
  evidence: one source
max_cells: 24
send:
  BMS_Status:
    signals:
      PackVoltage: voltage_v
      PackCurrent: current_a
      SOC: soc_percent
      State: max(0, state - BALANCING)
      Fault: fault_code if fault_code < 0x100 else 0x80 | fault_code >> 8
  "BMS_CellVolt_{m}":
    signals:
      "Cell_{n}": cell_v[n] * 1000
  BMS_Temperature:
    signals:
      "Temp_{n}": temperature_c[n]
      TempMax: temperature_max_c
      TempMin: temperature_min_c
      TempAvg: temperature_avg_c
  BMS_Fault:
    trigger: fault
    signals:
      FaultCode: fault_code
      FaultCell: fault_cell
      FaultDevice: fault_device
      FaultValue: fault_value
      Threshold: fault_threshold
receive:
  BMS_Command:
    commands:
      none: Command == 0x00
      charge-enable: Command == 0x01
      charge-disable: Command == 0x02
      discharge-enable: Command == 0x03
      discharge-disable: Command == 0x04
      balance-start: Command == 0x10
      balance-stop: Command == 0x11
      clear-fault: Command == 0x20
      reset: Command == 0xFF
services:
  settings: {request: 0x300, reply: 0x301}
