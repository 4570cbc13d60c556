# Coolant leaks into the pack. The isolation gives a warning and then a fault, which is released when the pack is dry.
steps:
  - wait_s: 1
  - set: {isolation_kohm: 120}
  - expect: warning.isolation and not faulted
    within_s: 0.1
  - set: {isolation_kohm: 20}
  - expect: state == SHUTDOWN and fault.isolation
    within_s: 0.1
  - set: {isolation_kohm: null}
  - expect: state == IDLE
    within_s: 0.1
