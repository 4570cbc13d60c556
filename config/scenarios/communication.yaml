# Chip 2 loses its connector. When the connector is back, the driver addresses the daisy chain again.
steps:
  - wait_s: 1
  - set: {chip.2.fault: silent}
  - expect: state == SHUTDOWN and fault.communication and fault_device == 2
    within_s: 0.3
  - wait_s: 2
  - set: {chip.2.fault: null}
  - expect: fault.communication
    for_s: 0.9
  - expect: state == IDLE
    within_s: 0.1
