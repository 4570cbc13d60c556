# The pack powers on into a short circuit, so the precharge fails. The command clear-fault starts another precharge.
steps:
  - set: {load.shorted: true}
  - expect: state == INIT
    for_s: 4.9
  - expect: state == SHUTDOWN and fault.precharge
    within_s: 0.3
  - set: {load.shorted: null}
  - command: clear-fault
  - expect: state == IDLE
    within_s: 1
