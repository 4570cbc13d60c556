description: It must resume when the battery permits it again.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: asked_a > device.tolerance_a and charge_enabled  # it has started
    within_s: device.start_s
  - command: charge-disable
  - until_sent: charge_enabled
  - wait_s: device.react_s
  - given: asked_a <= device.tolerance_a
    within_s: device.lost_s
  - wait_s: 2
  - command: charge-enable
  - until_sent: charge_enabled
  - expect: asked_a > device.tolerance_a and charge_enabled  # it has resumed
    within_s: device.react_s
    for_s: 3
