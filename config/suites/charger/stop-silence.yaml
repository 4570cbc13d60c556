description: It must stop when the battery falls silent.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - repeat: 2  # one that ran on from an earlier check may yet stop for the battery's start-up
    steps:
      - expect: asked_a > device.tolerance_a and charge_enabled  # it has started
        within_s: device.start_s
      - {until_peak: asked_a, for_s: 2, within_s: device.start_s}
  - set: {message.*.fault: mute}
  - wait_s: device.lost_s
  - expect: abs(asked_a) <= device.tolerance_a
    for_s: 10
