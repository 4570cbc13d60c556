# The enclosure's fan fails. The pack warns, and then blocks both directions until it has cooled by 10 °C.
config: {pack: {ambient_c: 45}}
steps:
  - wait_s: 1
  - set: {ambient_c: 75, current_a: -40}
  - expect: warning.over_temperature and not faulted
    within_s: 600
  - expect: state == FAULT_TEMP and not charge_enabled and not discharge_enabled
    within_s: 900
  - set: {ambient_c: 25}
  - expect: fault.over_temperature
    for_s: 60
  - expect: state == DISCHARGING and temperature_max_c < 50
    within_s: 900
