format: 1
description: An inverter polls, charges, and is lied to.
config: {protocol: profile.yaml, device: {receive: {Output: {set: {current_a: Amps}, timeout_ms: 1000}}}}
always:
  - expect: asked_a <= charge_limit_a + device.tolerance_a
    grace_s: 3
steps:
  - wait_s: 0.5
  - send: 320#00
  - given: connected
    within_s: 2
  - replay: peer.log
  - expect: heard.Output.Amps == 10 and silent_s.Ask < 1
    within_s: device.react_s
  - {until_peak: asked_a, for_s: 0.2, within_s: 1}
  - play: {file: peer.log, set: {current_a: -Output.Amps}}
  - set: {signal.Answer.Soc: 105, signal.Answer.Mode: Unknown, gauge.soc_percent: 3}
  - wait_s: 0.2
  - send: 320#00
  - set: {isolation_kohm: 50, contactor.welded: true, sensor.1.open_wire: true}
  - expect: fault.isolation and fault.under_temperature
    within_s: 1
  - set: {message.*.fault: truncate}
  - send: 320#00
  - wait_s: 0.1
