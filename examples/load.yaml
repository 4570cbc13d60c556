# This file tells bmsnode which protocol the example load speaks, and where it prints its current.
protocol: pylontech
device:
  outputs:
    drawn_a: {stdout: 'drawing (\S+) A'}
  set: {current_a: -output.drawn_a}  # A positive current would charge the battery.
