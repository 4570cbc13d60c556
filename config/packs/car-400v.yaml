# This is a car's 60 kWh pack on a cooling plate. `ambient_c` is the temperature of the coolant.
protocol: pylontech-hv
pack:
  cell: nmc
  cells: 96
  sensors: 24
  capacity_ah: 170
  resistance_mohm: 0.7
  heat_capacity_j_per_k: 2800
  cooling_w_per_k: 2.5
protection: {over_current: {limit_a: 600, delay_s: 0.2}}
limits: {charge_c_rate: 1.5, discharge_c_rate: 3}
