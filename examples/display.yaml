# This file tells bmsnode which protocol the example display speaks, and where it prints each value.
protocol: pylontech
device:
  outputs:
    online: {stdout: 'battery (\w+)', equals: online}
    soc_percent: {stdout: '(\S+) %'}
    voltage_v: {stdout: '(\S+) V'}
    current_a: {stdout: '(\S+) A'}
    temperature_avg_c: {stdout: '(\S+) C'}
    fault.cell_over_voltage: {stdout: 'high_voltage=(\d)'}
    fault.cell_under_voltage: {stdout: 'low_voltage=(\d)'}
    fault.over_temperature: {stdout: 'hot=(\d)'}
    fault.under_temperature: {stdout: 'cold=(\d)'}
