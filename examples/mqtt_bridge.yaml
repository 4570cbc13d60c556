# This file tells bmsnode which protocol the example bridge speaks, and where it publishes each value.
protocol: pylontech
device:
  outputs:
    online: {mqtt: battery/status, equals: online}
    soc_percent: {mqtt: battery/state, json: soc}
    soh_percent: {mqtt: battery/state, json: soh}
    voltage_v: {mqtt: battery/state, json: voltage}
    current_a: {mqtt: battery/state, json: current}
    temperature_avg_c: {mqtt: battery/state, json: temperature}
    charge_limit_a: {mqtt: battery/state, json: ccl}
    discharge_limit_a: {mqtt: battery/state, json: dcl}
    charge_limit_v: {mqtt: battery/state, json: cvl}
    discharge_limit_v: {mqtt: battery/state, json: dvl}
    charge_enabled: {mqtt: battery/state, json: charge_enabled}
    discharge_enabled: {mqtt: battery/state, json: discharge_enabled}
    fault.cell_over_voltage: {mqtt: battery/state, json: high_voltage}
    fault.cell_under_voltage: {mqtt: battery/state, json: low_voltage}
    fault.over_temperature: {mqtt: battery/state, json: hot}
    fault.under_temperature: {mqtt: battery/state, json: cold}
    fault.charge_over_current: {mqtt: battery/state, json: charge_current}
    fault.discharge_over_current: {mqtt: battery/state, json: discharge_current}
