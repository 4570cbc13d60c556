description: It must stop when the battery falls silent.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: asked_a > device.tolerance_a and charge_enabled  # it has started
    within_s: device.start_s
  - set: {message.*.fault: mute}
  - wait_s: device.lost_s
  - expect: abs(asked_a) <= device.tolerance_a
    for_s: 10
