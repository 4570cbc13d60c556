# A DroneCAN smart battery. Set node_id and battery_id in the `dronecan` section of the configuration.
format: 1
dbc: dronecan.dbc
about:
  talks_to: ArduPilot, PX4 and other autopilots
  speaks_first: the battery
  evidence: matches the dronecan package
defaults:
  bitrate: 1000000
  pack: {cell: nmc, cells: 6, capacity_ah: 16}
  limits: {discharge_c_rate: 5}
max_cells: 255
services: {dronecan: true}
parameters:
  current_sign: -1  # With -1, a positive current is a discharge, as ArduPilot expects.
send:
  NodeStatus:
    id_offset: node_id
    offset_ms: 0
    signals:
      Uptime: uptime_s // 1
      Health: Critical if state == SHUTDOWN else Error if faulted else Warning if warned else Ok
      Mode: Starting if state == INIT else Running
      VendorCode: fault_code
  BatteryInfoAux:
    id_offset: node_id
    offset_ms: 1
    signals:
      Cycles: cycles // 1
      OverDischarges: over_discharges
      PeakCurrent: peak_discharge_a
      NominalVoltage: nominal_v
      BatteryId: battery_id
  BatteryInfo:
    id_offset: node_id
    offset_ms: 2
    signals:
      Temperature: temperature_max_c + 273.15
      Voltage: voltage_v
      Current: current_sign * current_a + 0  # Adding 0 turns the float -0 into 0.
      MeanPower: current_sign * mean_power_w + 0
      RemainingEnergy: remaining_wh
      FullEnergy: full_wh
      TimeToFull: time_to_full_min / 60
      InUse: discharging
      Charging: charging
      Charged: charging and soc_percent >= 100
      Hot: fault.over_temperature
      Cold: fault.under_temperature
      Overload: >-
        fault.over_current or fault.cell_over_voltage or fault.pack_over_voltage
        or fault.cell_under_voltage or fault.pack_under_voltage
      BadBattery: fault.isolation or fault.contactor_welded
      NeedsService: fault.balancing
      BmsError: fault.communication or fault.precharge
      SOH: soh_percent
      SOC: soc_percent
      SocDeviation: 2
      BatteryId: battery_id
      Serial: serial_number
      Name: {text: "{name}"}
  GetNodeInfo:
    id_offset: node_id
    trigger: reply
    signals: {SoftwareMajor: 1, HardwareMajor: 1, UniqueId: {text: "{node_id} {serial}"}}
receive:
  PeerStatus: {mask: 0xFFFF80}
