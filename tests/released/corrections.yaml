# Wrong results of earlier releases, and the right result for each. The recorded files are never edited.
# CHANGELOG.md tells users about each correction, under "When you upgrade".
#
# A key names a recorded log, and holds a list of corrections. Each correction has a `why`, and one or more of these:
#   replace:  {recorded text: right text}, applied to every line of the log
#   add:      whole lines that the release should have sent
#   remove:   whole lines that the release should not have sent
# A frame with an ID that the log does not hold is an addition, and needs no correction.

1.1.0/frames/byd-lv.log:
  - why: A real BYD LVS sends zeros in bytes 4 and 5 of 355.
    replace:
      "355#3C00640070170000": "355#3C00640000000000"
      "355#3C0064006F170000": "355#3C00640000000000"

1.1.0/frames/growatt-hv.log:
  - why: Bits 7 and 6 of 3190 enable charging and discharging. With both clear, bms-to-inverter forbids all current.
    replace: {"00003190#010E7E": "00003190#C10E7E", "00003190#011130": "00003190#411130"}

1.1.0/frames/jk.log:
  - why: The readers of JK's second version take a positive current as charge. This is a discharge of 12.3 A.
    replace:
      "2F4#50021B10": "2F4#5002250F"
      "2F4#57021B10": "2F4#5702250F"
  - why: 1806E5F4 and 18F228F4 were missing. Frames go out 1 ms apart in order of ID, so those behind them are later.
    replace:
      "09000) vcan0 18E028F4": "10000) vcan0 18E028F4"
      "10000) vcan0 18E128F4": "11000) vcan0 18E128F4"
      "11000) vcan0 18E228F4": "12000) vcan0 18E228F4"
      "12000) vcan0 18E328F4": "13000) vcan0 18E328F4"
      "16000) vcan0 18F128F4": "17000) vcan0 18F128F4"
      "17000) vcan0 18F528F4": "19000) vcan0 18F528F4"
