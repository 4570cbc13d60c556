# This is a 48 V home battery in a closed cabinet. It has sixteen 280 Ah prismatic LFP cells.
protocol: pylontech
pack:
  cells: 16
  capacity_ah: 280
  resistance_mohm: 0.45
  heat_capacity_j_per_k: 5600  # One cell weighs 5.4 kg.
  cooling_w_per_k: 0.6
protection: {over_current: {limit_a: 220}}
limits: {discharge_c_rate: 0.5}
