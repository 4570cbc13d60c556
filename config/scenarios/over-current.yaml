# A stalled motor. The fault latches, and trips again if it is cleared with the load still there.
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
