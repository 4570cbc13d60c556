# Cell 9 has aged, so it sags more under load. It ends the discharge while the other cells still hold charge.
config: {pack: {soc_percent: 30}}
steps:
  - set: {cell.9.capacity_ah: 35, cell.9.resistance_factor: 2.5, current_a: -50}
  - wait_s: 10
  - expect: cell_v[9] == cell_min_v and cell_max_v - cell_min_v > 0.04
  - expect: fault.cell_under_voltage and fault_cell == 9
    within_s: 1200
  - expect: true_soc_percent > 8
