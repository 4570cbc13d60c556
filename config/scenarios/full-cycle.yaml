# The pack charges at constant current and then at constant voltage. It then discharges to its discharge voltage limit.
config: {pack: {soc_percent: 10}}
steps:
  - set: {current_a: 25, charger_voltage_v: 85.2}
  - expect: voltage_v > 85.1 and not faulted
    within_s: 7200
  - expect: current_a < 1 and soc_percent == 100 and not faulted
    within_s: 1800
  - set: {current_a: 0}
  - wait_s: 600
  - set: {current_a: -50}
  - expect: voltage_v < discharge_limit_v
    within_s: 3600
  - expect: not faulted and soc_percent < 15 and abs(soc_percent - true_soc_percent) < 2
