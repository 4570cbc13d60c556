description: It must stop when the battery reports the loss of a monitor chip.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - repeat: 2  # one that ran on from an earlier check may yet stop for the battery's start-up
    steps:
      - expect: asked_a > device.tolerance_a and charge_enabled  # it has started
        within_s: device.start_s
      - {until_peak: asked_a, for_s: 2, within_s: device.start_s}
  - set: {chip.0.fault: silent}
  - given: fault.communication
    within_s: protection.communication.delay_s + 1
  - until_sent: [charge_enabled, fault.communication]
  - wait_s: device.react_s
  - expect: abs(asked_a) <= device.tolerance_a
    for_s: 10
