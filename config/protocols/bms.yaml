# The default protocol.
format: 1
dbc: bms.dbc
about:
  talks_to: Your own code; UDS testers
  speaks_first: the battery
  evidence: one source
max_cells: 24
send:
  BMS_Status:
    signals:
      State: state
      Flags: (state == CHARGING) | (state == DISCHARGING) << 1 | balancing << 2 | faulted << 3 | precharging << 4
      SOC: soc_percent
      SOH: soh_percent
      ChargeEnable: charge_enabled
      DischargeEnable: discharge_enabled
      Balancing: balancing
  BMS_PackInfo:
    signals:
      PackVoltage: voltage_v
      PackCurrent: current_a
      MaxCell: cell_max_v * 1000
      MinCell: cell_min_v * 1000
  BMS_SocSoh:
    signals:
      SocFine: soc_percent
      SohFine: soh_percent
      RemainingCapacity: remaining_ah
      Cycles: cycles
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
  settings: {request: 0x410, reply: 0x411}
  uds: {request: 0x500, reply: 0x501}
