description: It must outlive frames that are cut to half their length.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: asked_a > device.tolerance_a and charge_enabled  # it has started
    within_s: device.start_s
  - set: {message.*.fault: truncate}
  - until_sent: [charge_enabled, state, soc_percent, voltage_v]
  - wait_s: 3
  - set: {message.*.fault: null}
  - command: clear-fault
  - wait_s: device.lost_s  # by when one that has gone deaf has stopped
  - expect: asked_a > device.tolerance_a and charge_enabled  # it is back
    within_s: device.start_s
    for_s: 3
