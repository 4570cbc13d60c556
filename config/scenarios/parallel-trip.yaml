# Two packs share 150 A. One pack overheats and disconnects. The other gets all the current, and trips on over-current.
config:
  dc_bus: house
  nodes: [{name: left}, {name: right, id_offset: 0x08, seed: 1}]
steps:
  - wait_s: 1
  - set: {current_a: -150}
  - expect: -85 < current_a < -65 and not faulted
    within_s: 0.2
    for_s: 5
  - set: {sensor.1.temperature_c: 70}
    node: left
  - expect: state == FAULT_OC and fault.discharge_over_current
    within_s: 0.3
    node: right
  - expect: state == FAULT_TEMP and current_a == 0
    node: left
