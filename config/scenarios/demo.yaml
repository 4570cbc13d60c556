# What `make run` plays: 45 seconds of driving and charging, with three faults. Then the pack is yours.
# It expects nothing, so that changing inputs from the dashboard meanwhile cannot fail it.
steps:
  - wait_s: 2
  - set: {current_a: -30}
  - wait_s: 5
  - set: {current_a: -70}
  - wait_s: 4
  - set: {current_a: 20}
  - wait_s: 5
  - set: {cell.7.voltage_v: 3.75}
  - wait_s: 4
  - set: {cell.7.voltage_v: null}
  - wait_s: 5
  - set: {current_a: -20, sensor.2.temperature_c: 65}
  - wait_s: 4
  - set: {sensor.2.temperature_c: null}
  - wait_s: 5
  - set: {current_a: -150}
  - wait_s: 4
  - set: {current_a: null}
  - command: clear-fault
  - wait_s: 5
  - set: {current_a: -5}
