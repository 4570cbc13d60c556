# A TABOS battery's BMU. It answers requests, in CANopen and in the polled protocol, so it has no DBC.
format: 1
services:
  tabos: true
