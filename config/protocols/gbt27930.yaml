# A vehicle at a GB/T 27930 charger. The service runs the session. This profile says what is sent in each state.
format: 1
dbc: gbt27930.dbc
about:
  talks_to: Chinese DC chargers, of the 2015 and 2011 editions
  speaks_first: the charger
  evidence: matches real captures
defaults:
  bitrate: 250000
  pack: {cells: 112, capacity_ah: 150}
  contactors: {closed_at_start: false}
  device: {start_s: 90}
max_cells: 256
services: {gbt27930: true}
parameters:
  cells_per_group: max(16, (cells + 15) // 16)
unused_bits: ones
send:
  BHM:
    while: session.handshake
    offset_ms: 0
    signals: {HighestVoltage: charge_limit_v}
  BRM:
    while: session.identify
    offset_ms: 0
    signals:
      Version: 0x000101
      Chemistry: LFP if 3 < nominal_v / cells < 3.5 else Ternary if 3.5 <= nominal_v / cells else Other
      RatedCapacity: capacity_ah * 100 / soh_percent
      RatedVoltage: nominal_v
      Maker: {text: "{maker}", pad: " "}
      Charges: cycles // 1
      Owned: 1
      VIN: {text: "{serial}", pad: "0"}
  BCP:
    while: session.parameters
    offset_ms: 0
    signals:
      HighestCellVoltage: highest_cell_v
      HighestCurrent: -highest_a
      RatedEnergy: full_wh / soh_percent / 10
      HighestVoltage: charge_limit_v
      HighestTemperature: highest_c
      SOC: soc_percent
      Voltage: voltage_v
  BRO:
    while: session.prepare or session.ready
    offset_ms: 0
    signals: {Ready: 0xAA if session.ready else 0}
  BCL:
    while: session.charge
    offset_ms: 0
    signals: {DemandVoltage: charge_limit_v, DemandCurrent: -charge_limit_a, Mode: ConstantCurrent}
  BCS:
    while: session.charge
    offset_ms: 1
    signals:
      Voltage: voltage_v
      Current: -current_a
      HighestCellVoltage: cell_max_v
      HighestCellGroup: (cell_max_n - 1) // cells_per_group
      SOC: soc_percent
      TimeLeft: time_to_full_min
  BSM:
    while: session.charge and ccs_heard
    offset_ms: 2
    signals:
      HighestCell: cell_max_n
      HighestTemperature: temperature_max_c
      HottestSensor: temperature_max_n
      LowestTemperature: temperature_min_c
      ColdestSensor: temperature_min_n
      CellVoltage: High if fault.cell_over_voltage else Low if fault.cell_under_voltage else Normal
      OverCurrent: fault.over_current
      OverTemperature: fault.over_temperature
      Insulation: fault.isolation
      Allowed: charge_enabled
  BST:
    while: session.stop or session.stopped
    offset_ms: 0
    signals:
      SocReached: reason.soc_reached
      PackVoltageReached: reason.pack_over_voltage
      CellVoltageReached: reason.cell_full or reason.cell_over_voltage
      ChargerStopped: reason.charger
      Insulation: reason.isolation
      PackHot: reason.over_temperature
      Relay: reason.precharge or reason.contactor_welded or reason.opened
      Other: reason.under_temperature or reason.communication or reason.long_pause
      CurrentTooHigh: reason.over_current
      VoltageWrong: reason.cell_over_voltage or reason.pack_over_voltage
  BSD:
    while: session.statistics or just_ended  # just_ended is true for 1 s after the first CSD.
    offset_ms: 0
    signals:
      SOC: soc_percent
      LowestCellVoltage: cell_min_v
      HighestCellVoltage: cell_max_v
      LowestTemperature: temperature_min_c
      HighestTemperature: temperature_max_c
  BEM:
    while: session.error
    offset_ms: 0
    signals:
      NoCRM: reason.no_crm
      NoCRM_AA: reason.no_crm_aa
      NoCML: reason.no_cml
      NoCRO: reason.no_cro
      NoCCS: reason.no_ccs
      NoCST: reason.no_cst
      NoCSD: reason.no_csd
receive:  # These messages are accepted with any J1939 priority.
  CCS: {mask: 0x3FFFFFF, set: {current_a: 0 - OutputCurrent}, timeout_ms: 1000}
  CST: {mask: 0x3FFFFFF, set: {current_a: 0}}
  CEM: {mask: 0x3FFFFFF, set: {current_a: 0}}
  CHM: {mask: 0x3FFFFFF}
  CRM: {mask: 0x3FFFFFF}
  CTS: {mask: 0x3FFFFFF}
  CML: {mask: 0x3FFFFFF}
  CRO: {mask: 0x3FFFFFF}
  CSD: {mask: 0x3FFFFFF}
