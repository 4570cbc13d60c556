description: It must outlive an SOC that drops from 10 % to 0 at once, and comes back.
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect: asked_a > device.tolerance_a and charge_enabled  # it has started
    within_s: device.start_s
  - set: {gauge.soc_percent: 10}
  - until_sent: soc_percent
  - wait_s: 2
  - set: {gauge.soc_percent: 0}
  - until_sent: soc_percent
  - wait_s: 2
  - set: {gauge.soc_percent: 50}
  - until_sent: soc_percent
  - wait_s: device.lost_s  # by when one that has gone deaf has stopped
  - expect: asked_a > device.tolerance_a and charge_enabled  # it is back
    within_s: device.start_s
    for_s: 3
