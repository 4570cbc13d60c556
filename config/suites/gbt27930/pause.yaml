description: It must pause when BSM allows no charge, whatever BCL asks for, and go on when BSM allows it again.
config: {protocol: gbt27930, pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
always:
  - expect: not (session.error or reason.restart) and silent_s.CEM >= uptime_s  # neither side times out
steps:
  - expect: session.charge and asked_a > device.tolerance_a  # it has started
    within_s: device.start_s
  - {until_peak: asked_a, for_s: 2, within_s: device.start_s}
  - expect: session.charge and asked_a > device.tolerance_a  # and has gone on
  - set: {signal.BSM.Allowed: 0}
  - wait_s: device.react_s + 0.25
  - expect: session.charge and asked_a <= device.tolerance_a
    for_s: 10
  - set: {signal.BSM.Allowed: null}
  - expect: session.charge and asked_a > device.tolerance_a
    within_s: device.start_s
