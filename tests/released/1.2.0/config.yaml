# Every key.
format: 1
name: third
protocol: profile.yaml
iface: null
bitrate: 250000
data_bitrate: null
id_offset: 0
pad_frames: false
seed: 7
parameters: {address: 1}

identity:
  name: PACK
  serial: A17
  maker: OLD
dc_bus: rack

pack:
  cells: 7
  capacity_ah: 50
  cell: cell.yaml
  soc_percent: 60
  ambient_c: 25
  spread: 1
  noise: 1
  sensors: 3
  resistance_mohm: 1.5
  heat_capacity_j_per_k: 900
  cooling_w_per_k: 0.5

protection:
  cell_over_voltage:
    enabled: true
    delay_s: 0
    limit_v: 4.25
    hysteresis_v: 0.1
  cell_under_voltage:
    enabled: true
    delay_s: 0
    limit_v: 2.7
    hysteresis_v: 0.2
  pack_over_voltage:
    enabled: true
    delay_s: 0
    limit_v_per_cell: 4.22
    hysteresis_v_per_cell: 0.05
  pack_under_voltage:
    enabled: true
    delay_s: 0
    limit_v_per_cell: 2.8
    hysteresis_v_per_cell: 0.2
  over_temperature:
    enabled: true
    delay_s: 0
    limit_c: 60
    hysteresis_c: 10
  under_temperature:
    enabled: true
    delay_s: 0
    limit_c: 0
    hysteresis_c: 5
  over_current:
    enabled: true
    delay_s: 0
    limit_a: 100
  communication:
    enabled: true
    delay_s: 0
  balancing:
    enabled: true
    delay_s: 0
  precharge:
    enabled: true
    delay_s: 0
  isolation:
    enabled: true
    delay_s: 0
    limit_kohm: 200
    hysteresis_kohm: 50
  contactor_welded:
    enabled: true
    delay_s: 0

balancing:
  start_v: 0.03
  stop_v: 0.01
  min_cell_v: 3

limits:
  charge_v_per_cell: 4.15
  discharge_v_per_cell: 3
  charge_c_rate: 0.5
  discharge_c_rate: 1

contactors:
  closed_at_start: false

device:
  dbc: null
  encoding: null
  receive: {Output: {set: {current_a: Amps}, timeout_ms: 1000}}
  react_s: 0.5
  lost_s: 5
  start_s: 20
  tolerance_a: 0.5
  tolerance_percent: 3
  tolerance_v: 0.2
  resume_s: 60
  pause_s: 5
  skip: {resume-*: It needs a manual restart}

tabos:
  switch: 0
  autostart: true

dronecan:
  node_id: 43
  battery_id: 0
  node_name: "org.bmsnode"

nmea2000:
  address: 36
  instance: 0
  short_detail: false

gbt27930:
  target_soc_percent: 100

chademo:
  target_soc_percent: 100
  d2_after_s: 4
nodes: []
