description: It must stop when the battery forbids charging, though nothing is wrong.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - repeat: 2  # one that ran on from an earlier check may yet stop for the battery's start-up
    steps:
      - expect: asked_a > device.tolerance_a and charge_enabled  # it has started
        within_s: device.start_s
      - {until_peak: asked_a, for_s: 2, within_s: device.start_s}
  - command: charge-disable
  - until_sent: charge_enabled
  - wait_s: device.react_s
  - expect: asked_a <= device.tolerance_a
    for_s: 10
