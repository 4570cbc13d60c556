# Every key for a display and a gateway.
format: 1
protocol: pylontech
device:
  outputs:
    soc_percent: {stdout: 'SOC=(\d+)', tolerance: 1}
    current_a: {stdout_json: battery.amps, where: {kind: status}, scale: -1}
    temperature_avg_c: {mqtt: bms/state, json: kelvin, offset: -273.15}
    "cell_v[n]": {mqtt: "bms/cell/{n}", scale: 0.001}
    online: {mqtt: bms/status, equals: online}
    charge_limit_a: {http: "http://127.0.0.1:8000/status", json: limits.ccl}
    setpoint_a: {command: cat setpoint.txt, match: '(-?\d+)', scale: 0.1}
  set: {current_a: output.setpoint_a}
  mqtt: {host: 127.0.0.1, port: 1883}
  forwards:
    protocol: jk
    channel: can1
    parameters: {current_sign: -1}
    bitrate: 250000
    inverter_sends: [{inject: "305#0000000000000000", every_ms: 1000}]
    ignore: [soc_percent, "warning.*"]
