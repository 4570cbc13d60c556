description: It must resume when the battery speaks again.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has started
    within_s: device.start_s
  - set: {message.*.fault: mute}
  - wait_s: device.lost_s
  - given: -asked_a <= device.tolerance_a
    within_s: device.lost_s
  - wait_s: 2
  - set: {message.*.fault: null}
  - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has resumed
    within_s: device.start_s
    for_s: 3
