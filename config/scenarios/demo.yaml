# `make run` plays these 45 seconds of driving and charging, with three faults. The battery then keeps running.
# The scenario has no expectations, so it cannot fail if you change inputs from the dashboard.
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
