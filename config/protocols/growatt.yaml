# Growatt's 48 V batteries. Like a real GBLI6532, the battery sends from the highest ID down, and enables charging and
# discharging after it has received 0x301.
format: 1
dbc: growatt.dbc
about:
  talks_to: Growatt 48 V inverters, such as the SPH
  speaks_first: the battery, with limits of 0 until the inverter speaks
  evidence: matches real captures
defaults:
  pack: {cells: 16, capacity_ah: 128}
  protection: {over_current: {limit_a: 150}}
  identity: {maker: GT}
max_cells: 76  # The voltage signal holds at most 327.67 V.
parameters:
  packs: 1  # The number of packs in parallel
variables:
  ready_s: 0  # The uptime at which the battery enables charging and discharging
  ready: {set: 0 < ready_s <= uptime_s}
  force_charge: {set: soc_percent < 5, clear: soc_percent >= 10}
receive:
  KeepAlive: {remember: {ready_s: ready_s or uptime_s + 2}}
send:
  Update: {offset_ms: 0}
  Build: {offset_ms: 10, signals: {Maker: {text: "{maker}"}, Hardware: 1, Software: 1}}
  Requests:
    offset_ms: 20
    signals:
      Chemistry: NMC if nominal_v / cells > 3.5 else LFP if nominal_v / cells > 2.8 else LTO
      "ForceCharge_{n}": force_charge
      DischargeEnable: ready and discharge_enabled
      ChargeEnable: ready and charge_enabled
      MaxCell: cell_max_v * 1000
      MinCell: cell_min_v * 1000
      MaxCellNumber: cell_max_n
      MinCellNumber: cell_min_n
  "Cells_{k}": {signals: {"Cell_{n}": "cell_v[n] * 1000"}}
  Cells_3: {offset_ms: 30}
  Cells_2: {offset_ms: 40}
  Cells_1: {offset_ms: 50}
  Cells_0: {offset_ms: 60}
  Charge:
    offset_ms: 70
    signals:
      Remaining: remaining_ah
      Capacity: capacity_ah
      CellSpread: (cell_max_v - cell_min_v) * 1000
      Cycles: cycles // 1
  Values:
    offset_ms: 80
    signals:
      Voltage: voltage_v
      Current: current_a
      MaxTemperature: temperature_max_c
      SOC: soc_percent
      SOH: soh_percent
  Alarms:
    offset_ms: 90
    signals:
      FaultSoftStart: fault.precharge
      FaultPackLow: fault.pack_under_voltage
      FaultPackHigh: fault.pack_over_voltage
      FaultCellLow: fault.cell_under_voltage
      FaultCellHigh: fault.cell_over_voltage
      FaultChargeCurrent: fault.charge_over_current
      FaultDischargeCurrent: fault.discharge_over_current
      FaultSystem: fault.communication or fault.balancing or fault.isolation or fault.contactor_welded
      FaultColdCharging: fault.under_temperature
      FaultHotCharging: fault.over_temperature
      FaultHotDischarging: fault.over_temperature
      WarningPackLow: warning.pack_under_voltage
      WarningPackHigh: warning.pack_over_voltage
      WarningCellLow: warning.cell_under_voltage
      WarningCellHigh: warning.cell_over_voltage
      WarningChargeCurrent: warning.charge_over_current
      WarningDischargeCurrent: warning.discharge_over_current
      WarningCommunication: warning.communication
      WarningColdCharging: warning.under_temperature
      WarningHotCharging: warning.over_temperature
      WarningHotDischarging: warning.over_temperature
      Packs: packs
      Cells: cells if packs == 1 else 0  # A real bank of two packs sent 0.
  Limits:
    offset_ms: 100
    signals:
      ChargeVoltage: charge_limit_v
      ChargeCurrentLimit: charge_limit_a if ready else 0
      DischargeCurrentLimit: discharge_limit_a if ready else 0
      Mode: Starting if not ready else Charging if charging else Discharging if discharging else Standby
      Error: faulted
      Balancing: balancing
      DischargeEnable: ready and discharge_enabled
      ChargeEnable: ready and charge_enabled
      TerminalsOpen: not connected
      Grouping: Parallel if packs > 1 else Alone
inverter_sends:  # These frames are sent only on the second bus of a gateway.
  - {inject: "301#0B16212C37424D58", every_ms: 1000}
