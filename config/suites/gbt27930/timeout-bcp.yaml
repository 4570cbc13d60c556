description: It must wait 5 s for BCP, and then say in CEM that it has given up.
config: {protocol: gbt27930, pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - set: {message.BCP.fault: mute, message.BEM.fault: mute}
  - expect: session.parameters
    within_s: device.start_s
  - expect: silent_s.CEM >= uptime_s  # none has come
    for_s: 4
  - expect: heard.CEM.NoBCP == 1
    within_s: device.react_s + 1
