# A connector comes off chip 2. The driver addresses the chain again when the connector is back.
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
