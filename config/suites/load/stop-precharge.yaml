description: It must stop when the battery reports a failed precharge.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - repeat: 2  # one that ran on from an earlier check may yet stop for the battery's start-up
    steps:
      - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has started
        within_s: device.start_s
      - {until_peak: -asked_a, for_s: 2, within_s: device.start_s}
  - set: {load.shorted: true}
  - command: reset
  - given: fault.precharge
    within_s: protection.precharge.delay_s + 7
  - until_sent: [discharge_enabled, fault.precharge]
  - wait_s: device.react_s
  - expect: abs(asked_a) <= device.tolerance_a
    for_s: 10
