description: It must keep within BCL's voltage, and give no current once that is under the battery's own.
config: {protocol: gbt27930, pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: session.charge and asked_a > device.tolerance_a  # it has started
    within_s: device.start_s
  - {until_peak: asked_a, for_s: 2, within_s: device.start_s}
  - expect: session.charge and asked_a > device.tolerance_a  # and has gone on
  - expect: heard.CCS.OutputVoltage <= 1.02 * charge_limit_v
    for_s: 3
  - given: voltage_v > 220
  - set: {signal.BCL.DemandVoltage: 200}
  - wait_s: device.react_s
  - expect: asked_a <= device.tolerance_a
    for_s: 5
