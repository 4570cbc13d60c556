"""`bmsnode test`: scenarios in real time, each against a fresh battery and a fresh program."""
