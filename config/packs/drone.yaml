# This is a drone's pack of three pouch cells. The propellers cool the cells.
pack:
  cell: nmc
  cells: 3
  capacity_ah: 5
  soc_percent: 100
  resistance_mohm: 4
  heat_capacity_j_per_k: 120
  cooling_w_per_k: 0.4
protection: {over_current: {limit_a: 120}}
limits: {charge_c_rate: 1, discharge_c_rate: 10}
