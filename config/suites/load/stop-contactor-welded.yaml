description: It must stop when the battery reports a welded contactor.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - repeat: 2  # one that ran on from an earlier check may yet stop for the battery's start-up
    steps:
      - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has started
        within_s: device.start_s
      - {until_peak: -asked_a, for_s: 2, within_s: device.start_s}
  - set: {contactor.welded: true}
  - command: contactor-open
  - given: fault.contactor_welded
    within_s: protection.contactor_welded.delay_s + 3
  - until_sent: [discharge_enabled, fault.contactor_welded]
  - wait_s: device.react_s
  - expect: abs(asked_a) <= device.tolerance_a
    for_s: 10
