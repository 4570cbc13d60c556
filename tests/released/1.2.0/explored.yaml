# `bmsnode explore charger --seed 0` found this scenario.
format: 1
description: The charger must keep the rules through a silence, then an over-temperature.
role: charger
config: {pack: {soc_percent: 50, ambient_c: 25, noise: 0}}
steps:
  - expect_device: started
  # Begin: a silence
  - set: {message.*.fault: mute}
  - wait_s: 1.3
  # Begin: an over-temperature
  - set: {sensor.1.temperature_c: protection.over_temperature.limit_c + 5}
  - wait_s: 6.9
  # End: a silence
  - set: {message.*.fault: null}
  - wait_s: 11.0
  - {expect_device: within_limits, for_s: 3}
