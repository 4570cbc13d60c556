# BYD's Battery-Box Premium HVS and HVM. No alarm bits are known, so a fault shows only as a current limit of 0.
format: 1
dbc: byd-hv.dbc
about:
  talks_to: GoodWe, Solis, Deye and other high-voltage inverters
  speaks_first: the inverter
  evidence: two sources
defaults:
  pack: {cells: 64, capacity_ah: 25}
  identity: {name: Battery-Box Premium HVS, maker: BYD}
parameters:
  wait_for_inverter: true  # If this is false, the periodic frames start at power-on.
  # Set this for an inverter that ignores a current limit of 0. The SOC then reads 100 % or 0 % instead.
  soc_shows_limits: false
variables: {paired: 0}
receive:
  Hello:
    remember: {paired: 1}
    reply: [{when: Asks == 1 or not paired, send: &identity [Build, Serial, Maker, Name]}]
  InverterValues: &pairs
    remember: {paired: 1}
    reply: [{when: not paired, send: *identity}]
  InverterCharge: *pairs
  InverterTime: *pairs
  InverterOther: *pairs
send:
  Limits:
    while: &running paired or not wait_for_inverter
    signals:
      ChargeVoltage: charge_limit_v
      DischargeVoltage: discharge_limit_v
      DischargeCurrentLimit: discharge_limit_a
      ChargeCurrentLimit: charge_limit_a
  Charge:
    while: *running
    signals:
      SOC: >
        soc_percent if not soc_shows_limits or (charge_limit_a > 0) == (discharge_limit_a > 0)
        else 0 if charge_limit_a > 0 else 100
      SOH: soh_percent
      Remaining: remaining_ah
      Capacity: capacity_ah
  Alarms:
    while: *running
    signals: {Undecoded: 0x300}
  Values:
    while: *running
    signals: {Voltage: voltage_v, Current: current_a, Temperature: temperature_avg_c, Undecoded: 0x0308}
  Temperatures:
    while: *running
    signals: {Highest: temperature_max_c, Lowest: temperature_min_c}
  Build:
    trigger: reply
    signals:
      Firmware: 0x0316
      Undecoded_1: 0x0066
      # This is the energy on the battery's label.
      Energy: nominal_v / cells // 0.1 / 10 * cells * capacity_ah / soh_percent / 10
      Undecoded_2: 0x0209
  Serial: {trigger: reply, signals: {Number: 0x063710D9}}
  Maker: {trigger: reply, signals: {Text: {text: "{maker}"}}}
  Name:
    trigger: reply
    index: {n: 4}
    signals: {Part: n - 1, Text: {text: "{name}", skip: 7 * (n - 1)}}
inverter_sends:  # These frames are sent only on the second bus of a gateway.
  - {inject: "151#00474F4F44574500", every_ms: 10000}
  - {inject: "091#0000000000000000", every_ms: 1000}
