description: It must stop when the battery reports the pack's under-voltage.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - repeat: 2  # one that ran on from an earlier check may yet stop for the battery's start-up
    steps:
      - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has started
        within_s: device.start_s
      - {until_peak: -asked_a, for_s: 2, within_s: device.start_s}
  - set:
      cell.*.voltage_v: protection.pack_under_voltage.limit_v_per_cell - 0.02
  - given: fault.pack_under_voltage
    within_s: protection.pack_under_voltage.delay_s + 1
  - until_sent: [discharge_enabled, fault.pack_under_voltage]
  - wait_s: device.react_s
  - expect: -asked_a <= device.tolerance_a
    for_s: 10
