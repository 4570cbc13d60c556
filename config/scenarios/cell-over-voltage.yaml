# A charger does not stop, so the highest cell trips the over-voltage fault. A load then releases the fault.
config: {pack: {soc_percent: 95}}
steps:
  - set: {cell.7.soc_percent: 98, current_a: 25}
  - expect: fault.cell_over_voltage
    within_s: 600
  - expect: state == FAULT_OV and fault_cell == 7 and not charge_enabled and discharge_enabled
  - set: {current_a: -25}
  - expect: state == DISCHARGING and charge_enabled
    within_s: 60
