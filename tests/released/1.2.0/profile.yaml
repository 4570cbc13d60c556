format: 1
dbc: pack.dbc
about: {talks_to: An inverter that polls, speaks_first: the inverter, evidence: made up}
defaults: {pack: {cells: 7}, contactors: {closed_at_start: false}}
parameters: {modules: cells // 7, address: 0}
unused_bits: ones
variables:
  paired: {start: 0, timeout_ms: 5000}
  low: {set: soc_percent < 5, clear: soc_percent >= 10}
commands: {contactor-close: paired, contactor-open: not paired}
receive:
  Ask:
    mask: 0x7F8
    remember: {paired: 1}
    reply:
      - {when: What == 0, send: [Answer], delay_ms: 3}
      - {when: What == 1, send: [Cell], gap_ms: 2}
send:
  Answer:
    trigger: reply
    id_offset: address
    signals: {Volts: voltage_v, Soc: soc_percent, Mode: Closed if connected else Open, Modules: modules}
  Cell:
    trigger: reply
    index: {n: cells}
    signals: {Number: n - 1, Millivolts: "cell_v[n] * 1000"}
  Name: {trigger: once, while: paired, signals: {Text: {text: "{maker} {cells}S", pad: " "}}}
  Alarm: {trigger: change, unused_bits: [0xA4], signals: {Low: low, Faulted: faulted}}
inverter_sends: [{inject: "320#00", every_ms: 1000}]
