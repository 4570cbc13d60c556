# Wrong results of earlier releases, and the right result for each. The recorded files are never edited.
# CHANGELOG.md tells users about each correction, under "When you upgrade".
#
# A key names a recorded log, and holds a list of corrections. Each correction has a `why`, and one or more of these:
#   replace:  {recorded text: right text}, applied to every line of the log
#   add:      whole lines that the release should have sent
#   remove:   whole lines that the release should not have sent
# A frame with an ID that the log does not hold is an addition, and needs no correction.

1.1.0/frames/byd-lv.log: []

1.1.0/frames/growatt-hv.log:
  - why: Bits 7 and 6 of 3190 enable charging and discharging. With both clear, bms-to-inverter forbids all current.
    replace: {"00003190#010E7E": "00003190#C10E7E", "00003190#011130": "00003190#411130"}

1.1.0/frames/gbt27930.log: []

1.1.0/frames/jk.log: []

1.1.0/frames/nmea2000.log: []
