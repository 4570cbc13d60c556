# A chip's balance switches stick. Only balancing is blocked, until the fault is cleared.
steps:
  - wait_s: 1
  - set: {chip.1.fault: balance_stuck}
  - expect: fault.balancing and fault_device == 1
    within_s: 0.3
  - expect: state == IDLE and charge_enabled and discharge_enabled
  - set: {chip.1.fault: null}
  - expect: fault.balancing
    for_s: 2
  - command: clear-fault
  - expect: not faulted
    for_s: 1
