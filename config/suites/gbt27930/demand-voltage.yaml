description: It must give no current once BCL asks for less than the battery's own voltage.
config: {protocol: gbt27930, pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: session.charge and asked_a > device.tolerance_a  # it has started
    within_s: device.start_s
  - given: voltage_v > 220
  - set: {signal.BCL.DemandVoltage: 200}
  - wait_s: device.react_s
  - expect: asked_a <= device.tolerance_a
    for_s: 5
