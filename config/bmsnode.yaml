# Every key is optional, and shown here at its default. Keep only those that you change: a key that
# is given overrides the defaults of the protocol and of the cell.
format: 1                           # Version of the file format
name: bms                           # The node's name in `status` and logs
protocol: bms                       # A name that `bmsnode protocols` lists, or a profile's path
iface: null                         # The CAN interface; null is the built-in bus
bitrate: 500000                     # The bit rate of the bus, in bit/s
data_bitrate: null                  # The bit rate of the CAN FD data phase, in bit/s
id_offset: 0                        # This is added to every CAN ID
pad_frames: false                   # Fill short frames to 8 bytes with zeros
seed: 0                             # The random seed for the cells' spread and the noise
parameters: {}                      # These override the profile's parameters

identity:                           # How the battery identifies itself on the bus
  name: BMSNODE                     # The product's name, in ASCII
  serial: null                      # The serial number; null uses the node's `name`
  maker: BMSNODE                    # The manufacturer's name, in ASCII
dc_bus: null                        # Nodes with the same name here are in parallel

pack:                               # The battery's cells and sensors
  cells: 24                         # In series: 1 to 512
  capacity_ah: 50                   # In a slow discharge
  cell: lfp                         # lfp, nca, nmc, or a file from `bmsnode fit`
  soc_percent: 60                   # At power-on, rested after a charge
  ambient_c: 25                     # Also the cells, at power-on
  spread: 1                         # Multiplier; 0 gives identical cells
  noise: 1                          # Multiplier; 0 gives exact readings
  sensors: null                     # Thermistors; null: one for each chip of six cells
  resistance_mohm: null             # One cell's, over 10 s at 25 °C and half charge; null: as measured
  heat_capacity_j_per_k: null       # Of one cell: about 1 a gram
  cooling_w_per_k: null             # Of one cell, as installed

protection:                         # When faults trip
  cell_over_voltage:
    enabled: true
    delay_s: 0
    limit_v: 3.7
    hysteresis_v: 0.1
  cell_under_voltage:
    enabled: true
    delay_s: 0
    limit_v: 2.4
    hysteresis_v: 0.2
  pack_over_voltage:
    enabled: true
    delay_s: 0
    limit_v_per_cell: 3.65
    hysteresis_v_per_cell: 0.05
  pack_under_voltage:
    enabled: true
    delay_s: 0
    limit_v_per_cell: 2.5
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
    limit_kohm: 100
    hysteresis_kohm: 50
  contactor_welded:
    enabled: true
    delay_s: 0

balancing:                          # Passive, through 33 Ω
  start_v: 0.03                     # A cell this far above the lowest bleeds
  stop_v: 0.01                      # until it is this near,
  min_cell_v: 3                     # while the lowest is above this

limits:                             # Advice to chargers and inverters
  charge_v_per_cell: 3.55
  discharge_v_per_cell: 3
  charge_c_rate: 0.5                # Amps for each Ah of capacity
  discharge_c_rate: 1

contactors:                         # The main contactor
  closed_at_start: true             # False: open until the command contactor-close

device:                             # Your device under test (DUT)
  dbc: null                         # A DBC of the DUT's messages, if the protocol lacks them
  encoding: null                    # The encoding of that DBC, if the guess is wrong
  receive: {}                       # Rules for the DUT's messages, as under `receive` in a profile
  react_s: 3                        # The time that the DUT has to stop, or to follow a lower limit
  lost_s: 10                        # The time that the DUT has to stop once the battery is silent
  start_s: 20                       # The time that the DUT has to join the bus, and then to start its current
  tolerance_a: 0.5                  # The DUT's current may exceed a limit, or 0, by this much
  tolerance_percent: 0              # This share of a current limit is added to tolerance_a
  tolerance_v: 0.1                  # The pack's voltage may pass a voltage limit by this much
  resume_s: null                    # The time that the DUT has to start again; by default react_s
  pause_s: 0                        # Pauses in the DUT's current up to this long are normal
  skip: {}                          # Test cases to skip, as a name or pattern with the reason

tabos:                              # For `protocol: tabos`
  switch: 0                         # The rotary switch; the node ID is 0x10 + this
  autostart: true                   # Enter Operational without an NMT start

dronecan:                           # For `protocol: dronecan`
  node_id: 42
  battery_id: 0                     # Tells an autopilot's batteries apart
  node_name: "org.bmsnode"          # In a-z, 0-9 and . _ -

nmea2000:                           # For `protocol: nmea2000`
  address: 35                       # The first that it claims
  instance: 0                       # Tells a boat's batteries apart
  short_detail: false               # End PGN 127506 after 9 bytes, as older devices do

gbt27930:                           # For `protocol: gbt27930`
  target_soc_percent: 100           # It ends the charge here

chademo:                            # For `protocol: chademo`
  target_soc_percent: 100           # It ends the charge here
  d2_after_s: 5                     # From the charger's lock, unless plug.d2 is set
nodes: []                           # Several batteries; each entry overrides the keys above
