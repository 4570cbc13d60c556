description: It must run a whole session within the timers, give no current before it may, and end it when the battery is full.
config: {protocol: gbt27930, pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
always:
  - expect: asked_a <= device.tolerance_a or connected or reason.soc_reached
steps:
  - expect: session.charge and asked_a > device.tolerance_a  # it has started
    within_s: device.start_s
  - expect: session.charge and asked_a > device.tolerance_a
    for_s: 15
  - set: {gauge.soc_percent: 100}
  - expect: silent_s.CSD < 0.5 and not (session.charge or session.stop or session.stopped or session.statistics)
    within_s: 16
  - expect: not (session.error or reason.restart) and silent_s.CEM >= uptime_s  # neither side has timed out
  - wait_s: device.react_s
  - expect: session.charge or silent_s.CCS > 1 or heard.CCS.OutputCurrent >= -device.tolerance_a  # the current has ended
    for_s: 3
