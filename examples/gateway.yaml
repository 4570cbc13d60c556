# The battery speaks Pylontech's protocol. The gateway poses as a battery for an SMA inverter, on a second bus.
protocol: pylontech
device:
  forwards: {protocol: sma, channel: can1}
