# This is a 36 V e-bike battery in a plastic case. It has ten groups in series, each with five 18650 cells.
protocol: daly
pack:
  cell: nmc
  cells: 10
  capacity_ah: 14
  resistance_mohm: 8
  heat_capacity_j_per_k: 230
  cooling_w_per_k: 0.12
protection: {over_current: {limit_a: 35}}
limits: {charge_c_rate: 0.3, discharge_c_rate: 1.8}
