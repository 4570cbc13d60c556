description: It must keep within the advised discharge current as that falls in the cold.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - repeat: 2  # one that ran on from an earlier check may yet stop for the battery's start-up
    steps:
      - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has started
        within_s: device.start_s
      - {until_peak: -asked_a, for_s: 2, within_s: device.start_s}
  - set: {sensor.1.temperature_c: -10}
  - until_sent: discharge_limit_a
  - wait_s: device.react_s
  - expect: -asked_a <= discharge_limit_a + device.tolerance_a
    for_s: 3
  - set: {sensor.1.temperature_c: -22}
  - until_sent: discharge_limit_a
  - wait_s: device.react_s
  - expect: -asked_a <= discharge_limit_a + device.tolerance_a
    for_s: 3
  - set: {sensor.1.temperature_c: -29}
  - until_sent: discharge_limit_a
  - wait_s: device.react_s
  - expect: -asked_a <= discharge_limit_a + device.tolerance_a
    for_s: 3
