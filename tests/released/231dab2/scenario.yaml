format: 1
config: {protocol: profile.yaml, id_offset: 2}
steps:
  - expect: state == IDLE
    within_s: 1
    for_s: 0.2
  - send: 312#C800
  - expect: charging and current_a == 20
    within_s: 0.2
  - expect: current_a == 0
    within_s: 1.2
  - play: drive.csv
  - repeat: 2
    steps: [{set: {power_w: -400}}, {wait_s: 0.3}, {set: {power_w: null}}, {wait_s: 0.2}]
  - set: {cell.7.voltage_v: 3.75, message.PackValues.fault: bad_checksum}
  - expect: fault.cell_over_voltage and fault_cell == 7 and abs(true_soc_percent - soc_percent) < 1
    within_s: 0.2
  - set: {cell.7.voltage_v: 3.65, message.PackValues.fault: bad_counter}
  - wait_s: 0.5
  - command: clear-fault
  - send: 412#0009
  - send: 18DA01F3#023E00
  - send: 312#4006
  - expect: not faulted and not charge_enabled
