# A load does not stop, so the lowest cell trips the under-voltage fault. The empty pack still allows charging.
config: {pack: {soc_percent: 8}}
steps:
  - set: {cell.12.soc_percent: 4, current_a: -25}
  - expect: fault.cell_under_voltage
    within_s: 600
  - expect: state == FAULT_UV and fault_cell == 12 and charge_enabled and not discharge_enabled
  - set: {current_a: 25}
  - expect: state == CHARGING and discharge_enabled
    within_s: 120
