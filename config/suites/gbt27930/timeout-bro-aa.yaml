description: It must wait 60 s for BRO AA, and then say in CEM that it has given up.
config: {protocol: gbt27930, pack: {soc_percent: 50, ambient_c: 25, noise: 0}, protection: {precharge: {enabled: false}}}
steps:
  - set: {load.shorted: true}  # so the contactor cannot close
  - expect: session.prepare
    within_s: device.start_s
  - expect: silent_s.CEM >= uptime_s  # none has come
    for_s: 58
  - expect: heard.CEM.NoBRO == 1
    within_s: device.react_s + 2
