description: It must stop when the battery reports a loss of isolation.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - repeat: 2  # one that ran on from an earlier check may yet stop for the battery's start-up
    steps:
      - expect: asked_a > device.tolerance_a and charge_enabled  # it has started
        within_s: device.start_s
      - {until_peak: asked_a, for_s: 2, within_s: device.start_s}
  - set: {isolation_kohm: 0}
  - given: fault.isolation
    within_s: protection.isolation.delay_s + 1
  - until_sent: [charge_enabled, fault.isolation]
  - wait_s: device.react_s
  - expect: abs(asked_a) <= device.tolerance_a
    for_s: 10
