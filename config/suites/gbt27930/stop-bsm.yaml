description: It must end the session itself when BSM reports a fault.
config: {protocol: gbt27930, pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
always:
  - expect: not (session.error or reason.restart) and silent_s.CEM >= uptime_s  # neither side times out
steps:
  - expect: session.charge and asked_a > device.tolerance_a  # it has started
    within_s: device.start_s
  - set: {signal.BSM.OverTemperature: 1}
  - expect: silent_s.CST < 0.5
    within_s: device.react_s + 0.25
  - expect: silent_s.CSD < 0.5 and not (session.charge or session.stop or session.stopped or session.statistics)
    within_s: 11
