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
  cells: 24                         # The number of cells in series, from 1 to 512
  capacity_ah: 50                   # The capacity, as measured in a slow discharge
  cell: lfp                         # The cell model: lfp, nca, nmc, or a file from `bmsnode fit`
  soc_percent: 60                   # The state of charge at power-on; the cells have rested after a charge
  ambient_c: 25                     # The ambient temperature; the cells also start at this temperature
  spread: 1                         # This scales the differences between cells; 0 gives identical cells
  noise: 1                          # This scales the measurement noise; 0 gives exact readings
  sensors: null                     # The number of thermistors; null gives one for each chip of six cells
  resistance_mohm: null             # A cell's resistance in a 10 s pulse at 25 °C and 50 % SOC; null uses the model's
  heat_capacity_j_per_k: null       # A cell's heat capacity, about 1 J/K for each gram; null uses the model's
  cooling_w_per_k: null             # A cell's heat loss to the ambient air, as installed; null uses the model's

protection:                         # The threshold, the debounce delay and the hysteresis of each fault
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

balancing:                          # Passive cell balancing, through a 33 Ω resistor
  start_v: 0.03                     # A cell starts to balance this far above the lowest cell
  stop_v: 0.01                      # A cell stops balancing this close to the lowest cell
  min_cell_v: 3                     # Balancing runs only while the lowest cell is above this voltage

limits:                             # The limits that the battery sends to chargers and inverters
  charge_v_per_cell: 3.55           # The charge voltage limit (CVL), for each cell in series
  discharge_v_per_cell: 3           # The discharge voltage limit (DVL), for each cell in series
  charge_c_rate: 0.5                # The charge current limit (CCL) before derating, in A for each Ah of capacity
  discharge_c_rate: 1               # The discharge current limit (DCL) before derating, in A for each Ah of capacity

contactors:                         # The main contactor
  closed_at_start: true             # If false, the contactor stays open until the command contactor-close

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
  outputs: {}                       # Where the DUT shows what it has understood, by the name of the reading
  set: {}                           # Inputs that follow the outputs, as in current_a: output.amps
  mqtt:                             # The broker for outputs with `mqtt`
    host: null                      # A running broker; null starts a private one for each test
    port: null                      # The broker's port; null is a free port, or 1883 with `host`
  forwards: null                    # The second bus of a gateway, and its protocol

tabos:                              # For `protocol: tabos`
  switch: 0                         # The position of the rotary switch; the CANopen node ID is 0x10 plus this
  autostart: true                   # Enter the CANopen state Operational without waiting for an NMT start

dronecan:                           # For `protocol: dronecan`
  node_id: 42                       # The battery's DroneCAN node ID, from 1 to 127
  battery_id: 0                     # An autopilot tells its batteries apart by this number
  node_name: "org.bmsnode"          # The DroneCAN node name, made of a-z, 0-9 and . _ -

nmea2000:                           # For `protocol: nmea2000`
  address: 35                       # The source address that the battery tries to claim first
  instance: 0                       # A boat's displays tell its batteries apart by this number
  short_detail: false               # End PGN 127506 (DC Detailed Status) after 9 bytes, as older devices do

gbt27930:                           # For `protocol: gbt27930`
  target_soc_percent: 100           # The vehicle ends the charging session at this state of charge

chademo:                            # For `protocol: chademo`
  target_soc_percent: 100           # The vehicle ends the charging session at this state of charge
  d2_after_s: 5                     # Assume signal d2 this long after the connector locks, unless plug.d2 is set
nodes: []                           # Several batteries; each entry overrides the keys above
