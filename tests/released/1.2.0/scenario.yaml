format: 1
description: A third node polls, while readings are overridden and frames are late or lost.
config: {protocol: profile.yaml}
always:
  - {expect: not faulted, severity: advisory}
steps:
  - {inject: 320#00, every_ms: 200, for_s: 3}
  - {expect: sent.voltage_v > 20 and sent_age_s.voltage_v < 1, within_s: 2}
  - set: {override.soc_percent: 12, override.fault.over_temperature: true}
  - {expect: sent.soc_percent == 12, within_s: 1, severity: required}
  - set: {message.Answer.delay_ms: 50}
  - wait_s: 0.5
  - set: {message.Answer.loss_percent: 50}
  - wait_s: 3
