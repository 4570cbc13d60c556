# A robot has spent a cold night outside. Its pack sags under load, and allows charging only after it has warmed up.
config: {pack: {ambient_c: -8}}
steps:
  - wait_s: 1
  - expect: fault.under_temperature and discharge_enabled and charge_limit_a == 0
  - set: {current_a: -40}
  - wait_s: 60
  - expect: voltage_v < 76
  - set: {ambient_c: 20, current_a: 10}
  - expect: state == CHARGING
    within_s: 1200
  - expect: 0 < charge_limit_a < 20
    for_s: 60
