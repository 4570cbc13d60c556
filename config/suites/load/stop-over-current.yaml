description: It must stop when the battery reports an over-current.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - repeat: 2  # one that ran on from an earlier check may yet stop for the battery's start-up
    steps:
      - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has started
        within_s: device.start_s
      - {until_peak: -asked_a, for_s: 2, within_s: device.start_s}
  - set:
      current_sensor.offset_a: -min(1000, 2 * protection.over_current.limit_a)
  - given: fault.over_current
    within_s: protection.over_current.delay_s + 1
  - set: {current_sensor.offset_a: null}
  - until_sent: [discharge_enabled, fault.over_current]
  - wait_s: device.react_s
  - expect: abs(asked_a) <= device.tolerance_a
    for_s: 10
