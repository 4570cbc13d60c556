description: It must keep within the advised discharge current as that falls near empty.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - repeat: 2  # one that ran on from an earlier check may yet stop for the battery's start-up
    steps:
      - expect: -asked_a > device.tolerance_a and discharge_enabled  # it has started
        within_s: device.start_s
      - {until_peak: -asked_a, for_s: 2, within_s: device.start_s}
  - set:
      cell.1.voltage_v: discharge_limit_v / cells + 0.03
  - until_sent: discharge_limit_a
  - wait_s: device.react_s
  - expect: -asked_a <= discharge_limit_a + device.tolerance_a
    for_s: 3
  - set:
      cell.1.voltage_v: discharge_limit_v / cells - 0.02
  - until_sent: discharge_limit_a
  - wait_s: device.react_s
  - expect: -asked_a <= discharge_limit_a + device.tolerance_a
    for_s: 3
  - set:
      cell.1.voltage_v: discharge_limit_v / cells - 0.045
  - until_sent: discharge_limit_a
  - wait_s: device.react_s
  - expect: -asked_a <= discharge_limit_a + device.tolerance_a
    for_s: 3
