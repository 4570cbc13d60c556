# A temperature below 0 °C blocks charging, but not discharging.
config: {pack: {ambient_c: 4}}
steps:
  - wait_s: 1
  - set: {ambient_c: -20, current_a: 5}
  - expect: state == FAULT_TEMP and not charge_enabled and discharge_enabled
    within_s: 600
  - set: {ambient_c: 25}
  - expect: state == CHARGING and temperature_min_c > 5
    within_s: 600
