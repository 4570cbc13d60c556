# The firmware gives its current and its voltage set-point to bmsnode_set(), so this file needs no DBC.
protocol: pylontech
device:
  react_s: 3
  lost_s: 10
