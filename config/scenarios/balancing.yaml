# The balance switches of one chip stick. The fault blocks only balancing, and stays until it is cleared.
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
