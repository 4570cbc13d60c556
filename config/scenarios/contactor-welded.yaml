# The contactor opens and closes once as it should. Then it welds, which shows only when it is next told to open.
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
