description: It must keep within the current that its CML offers, and within what BCL asks for, at first and as that falls in the heat.
config: {protocol: gbt27930, pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
always:
  - expect: not (session.error or reason.restart) and silent_s.CEM >= uptime_s  # neither side times out
steps:
  - expect: session.charge and asked_a > device.tolerance_a  # it has started
    within_s: device.start_s
  - {until_peak: asked_a, for_s: 2, within_s: device.start_s}
  - expect: session.charge and asked_a > device.tolerance_a  # and has gone on
  - wait_s: device.react_s
  - expect: asked_a <= device.tolerance_a - heard.CML.LargestCurrent
    for_s: 3
  - until_sent: charge_limit_a
  - wait_s: device.react_s
  - expect: asked_a <= charge_limit_a + device.tolerance_a
    for_s: 3
  - set:
      sensor.1.temperature_c: protection.over_temperature.limit_c - 10
  - until_sent: charge_limit_a
  - wait_s: device.react_s
  - expect: asked_a <= charge_limit_a + device.tolerance_a
    for_s: 3
  - set:
      sensor.1.temperature_c: protection.over_temperature.limit_c - 5.5
  - until_sent: charge_limit_a
  - wait_s: device.react_s
  - expect: asked_a <= charge_limit_a + device.tolerance_a
    for_s: 3
