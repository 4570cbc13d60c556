# The cells are so alike that the pack reaches its under-voltage threshold before any single cell does.
config: {pack: {soc_percent: 4, spread: 0}}
steps:
  - set: {current_a: -25}
  - expect: fault.pack_under_voltage
    within_s: 600
  - expect: not fault.cell_under_voltage and charge_enabled and not discharge_enabled
  - set: {current_a: 25}
  - expect: not faulted
    within_s: 120
