description: It must end the session itself when BSM reports a high cell.
config: {protocol: gbt27930, pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: session.charge and asked_a > device.tolerance_a  # it has started
    within_s: device.start_s
  - {until_peak: asked_a, for_s: 2, within_s: device.start_s}
  - expect: session.charge and asked_a > device.tolerance_a  # and has gone on
  - set: {signal.BSM.CellVoltage: 1}
  - expect: silent_s.CST < 0.5
    within_s: device.react_s + 0.25
  - expect: silent_s.CSD < 0.5 and not (session.charge or session.stop or session.stopped or session.statistics)
    within_s: 11
  - expect: not (session.error or reason.restart) and silent_s.CEM >= uptime_s  # neither side has timed out
  - wait_s: device.react_s
  - expect: session.charge or silent_s.CCS > 1 or heard.CCS.OutputCurrent >= -device.tolerance_a  # the current has ended
    for_s: 3
