# The status frames of an RV-C battery. It claims no address, and takes no commands.
format: 1
dbc: rv-c.dbc
about:
  talks_to: RV displays and chargers
  speaks_first: the battery
  evidence: matches real captures
defaults: {bitrate: 250000, pack: {cells: 4, capacity_ah: 100}}
parameters:
  source_address: 0x45
  instance: 1  # 1 is the house bank, 2 is the starter battery, and 3 is a second house bank.
# A real battery leaves the last bits of status messages 2, 4 and 11 at 0, so those messages override this.
unused_bits: ones
send:
  "DC_SOURCE_STATUS_{n}":
    id_offset: source_address - 0x45
    signals: {Instance: instance, Rank: 120}
  DC_SOURCE_STATUS_1:
    signals: {Voltage: voltage_v, Current: -current_a}
  DC_SOURCE_STATUS_2:
    unused_bits: zeros
    signals:
      Temperature: temperature_avg_c
      SOC: soc_percent
      TimeLeft: time_to_full_min if charging else time_to_empty_min if discharging else NotAvailable
      TimeMeans: ToFull if charging else ToEmpty if discharging else NotAvailable
  DC_SOURCE_STATUS_3:
    signals: {SOH: soh_percent, Remaining: remaining_ah, RelativeCapacity: soc_percent, Ripple: NotAvailable}
  DC_SOURCE_STATUS_4:
    unused_bits: zeros
    signals:
      WantedState: ConstantCurrentVoltage if charge_enabled else DoNotCharge
      ChargeVoltage: charge_limit_v
      ChargeCurrentLimit: charge_limit_a
      BatteryType: LFP if 3 < nominal_v / cells < 3.5 else NotAvailable
  DC_SOURCE_STATUS_6:
    signals:
      HighVoltageLimit: warning.cell_over_voltage or warning.pack_over_voltage
      HighVoltageDisconnect: fault.cell_over_voltage or fault.pack_over_voltage
      LowVoltageLimit: warning.cell_under_voltage or warning.pack_under_voltage
      LowVoltageDisconnect: fault.cell_under_voltage or fault.pack_under_voltage
      ColdLimit: warning.under_temperature
      ColdDisconnect: fault.under_temperature
      HotLimit: warning.over_temperature
      HotDisconnect: fault.over_temperature
      HighCurrentLimit: warning.over_current
      HighCurrentDisconnect: fault.over_current
  DC_SOURCE_STATUS_11:
    unused_bits: zeros
    signals:
      DischargeEnable: discharge_enabled
      ChargeEnable: charge_enabled
      ChargerDetected: charging
      Capacity: capacity_ah
      Power: abs(power_w)
