# The current stays at 60 A for a minute under a limit of 10 A.
steps:
  - set: {current_a: 60}
  - wait_s: 10
  - set: {override.charge_limit_a: 10}
  - wait_s: 60
