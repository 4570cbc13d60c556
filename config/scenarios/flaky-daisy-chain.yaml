# A chip has bursts of bit errors. The firmware tolerates two consecutive bad scans, and a third trips a fault.
steps:
  - wait_s: 1
  - set: {current_a: -10}
  - wait_s: 0.1
  - repeat: 5
    steps:
      - set: {chip.3.fault: corrupt}
      - expect: state == DISCHARGING and cell_min_v > 3.2
        for_s: 0.2
      - set: {chip.3.fault: null}
      - expect: state == DISCHARGING
        for_s: 0.5
  - set: {chip.3.fault: corrupt}
  - expect: fault.communication and fault_device == 3
    within_s: 0.3
  - set: {chip.3.fault: null}
  - expect: state == DISCHARGING
    within_s: 1.2
