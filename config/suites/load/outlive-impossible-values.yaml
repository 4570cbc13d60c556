description: It must outlive values that no battery has, such as an SOC of 105 % or a temperature with every bit set.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has started
    within_s: device.start_s
  - set: {message.*.fault: impossible}
  - repeat: 4  # once for each kind
    steps:
      - until_sent: [soc_percent, voltage_v, cell_v, cell_max_v, temperature_c, temperature_max_c, temperature_avg_c]
      - wait_s: 1
  - set: {message.*.fault: null}
  - command: clear-fault
  - wait_s: device.lost_s  # by when one that has gone deaf has stopped
  - expect: -asked_a > device.tolerance_a and discharge_enabled  # it is back
    within_s: device.start_s
    for_s: 3
