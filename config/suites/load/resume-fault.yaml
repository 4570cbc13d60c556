description: It must resume when a fault has cleared.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has started
    within_s: device.start_s
  - set:
      sensor.1.temperature_c: protection.over_temperature.limit_c + 5
  - given: fault.over_temperature
    within_s: protection.over_temperature.delay_s + 1
  - until_sent: [discharge_enabled, fault.over_temperature]
  - wait_s: device.react_s
  - given: -asked_a <= device.tolerance_a
    within_s: device.lost_s
  - wait_s: 2
  - set: {sensor.1.temperature_c: null}
  - given: discharge_enabled
    within_s: 1
  - until_sent: [discharge_enabled, fault.over_temperature, temperature_c, temperature_max_c, temperature_avg_c]
  - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has resumed
    within_s: device.react_s
    for_s: 3
