description: It must give current to a healthy battery, with no break.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: asked_a > device.tolerance_a and charge_enabled  # it has started
    within_s: device.start_s
  - wait_s: device.react_s
  - expect: asked_a > device.tolerance_a and charge_enabled
    for_s: 15
