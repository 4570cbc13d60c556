# The contactor opens and closes normally, and then welds. The firmware finds the weld when it next opens the contactor.
steps:
  - wait_s: 1
  - command: contactor-open
  - expect: link_v < 1 and not connected and not faulted
    within_s: 3
  - command: contactor-close
  - expect: connected
    within_s: 1
  - set: {contactor.welded: true}
  - expect: not faulted
    for_s: 2
  - command: contactor-open
  - expect: state == SHUTDOWN and fault.contactor_welded and link_v > 0.9 * voltage_v
    within_s: 2
