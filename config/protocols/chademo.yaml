# A vehicle at a CHAdeMO charger. The service runs the charging sequence. This profile maps the service's states and
# stop reasons to signals.
format: 1
dbc: chademo.dbc
about:
  talks_to: CHAdeMO 0.9 and 1.0 chargers
  speaks_first: the vehicle
  evidence: matches real captures
defaults:
  pack: {cell: nmc, cells: 96, capacity_ah: 66}
  contactors: {closed_at_start: false}
  device: {start_s: 40}
services: {chademo: true}
parameters:
  protocol: 2  # 1 means CHAdeMO 0.9, and 2 means CHAdeMO 1.0.
  longest_min: 255
send:
  VehicleLimits:
    while: &awake not (session.waiting or session.unplugged)
    offset_ms: 5
    signals: {HighestVoltage: highest_v, SocReference: 100}
  VehicleTimes:
    while: *awake
    offset_ms: 15
    signals:
      LongestTime: InMinutes
      LongestMinutes: longest_min
      EstimatedMinutes: min(time_to_full_min, longest_min)
      Capacity: full_wh / 1000
  VehicleStatus:
    while: *awake
    offset_ms: 25
    signals:
      Protocol: protocol
      TargetVoltage: charge_limit_v
      CurrentRequest: request_a if session.request or session.charge else 0
      OverVoltage: reason.cell_over_voltage or reason.pack_over_voltage
      UnderVoltage: fault.cell_under_voltage or fault.pack_under_voltage
      CurrentDeviation: reason.current_deviation or reason.over_current
      TooHot: reason.over_temperature
      VoltageDeviation: reason.voltage_deviation
      Enabled: session.enabled or session.closing or session.request or session.charge
      SystemFault: >-
        reason.no_frames or reason.no_offer or reason.no_d2 or reason.no_closing or reason.no_start or reason.no_stop
        or reason.no_opening or reason.unlocked or reason.d2_off or reason.opened or reason.under_temperature
        or reason.communication or reason.precharge or reason.isolation or reason.contactor_welded
      ContactorsOpen: >-
        charger_protocol != 1
        and not (connected or session.weld_check and has_closed or reason.contactor_welded or reason.no_opening)
      StopBeforeCharging: not has_closed and (reason.soc_reached or reason.cell_full or reason.refused)
      SOC: soc_percent
receive:
  ChargerStatus: {set: {current_a: OutputCurrent}, timeout_ms: 1000}
