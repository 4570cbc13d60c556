# The cells are so alike that the pack reaches its over-voltage threshold before any single cell does.
config: {pack: {soc_percent: 96, spread: 0}}
steps:
  - set: {current_a: 25}
  - expect: fault.pack_over_voltage
    within_s: 600
  - expect: not fault.cell_over_voltage and not charge_enabled and discharge_enabled
  - set: {current_a: -25}
  - expect: not faulted
    within_s: 60
