description: It must wait 5 s for BST, and then say in CEM that it has given up.
config: {protocol: gbt27930, pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: session.charge and asked_a > device.tolerance_a  # it has started
    within_s: device.start_s
  - {until_peak: asked_a, for_s: 2, within_s: device.start_s}
  - expect: session.charge and asked_a > device.tolerance_a  # and has gone on
  - set: {signal.BSM.OverTemperature: 1, message.BST.fault: mute, message.BSD.fault: mute, message.BEM.fault: mute}
  - expect: silent_s.CST < 0.5
    within_s: device.react_s + 0.25
  - expect: silent_s.CEM >= uptime_s  # none has come
    for_s: 4
  - expect: heard.CEM.NoBST == 1
    within_s: device.react_s + 1
  - wait_s: device.react_s
  - expect: session.charge or silent_s.CCS > 1 or heard.CCS.OutputCurrent >= -device.tolerance_a  # the current has ended
    for_s: 3
