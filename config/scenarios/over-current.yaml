# A motor stalls, and the over-current fault latches. The fault trips again if it is cleared while the load remains.
steps:
  - wait_s: 1
  - set: {current_a: -150}
  - expect: state == FAULT_OC and fault.discharge_over_current and current_a == 0
    within_s: 0.1
  - command: clear-fault
  - expect: state == FAULT_OC
    within_s: 0.1
  - set: {current_a: -20}
  - expect: state == FAULT_OC
    for_s: 2
  - send: 400#20
  - expect: state == DISCHARGING
    within_s: 0.1
