"""The DBC and the `device` keys of a DUT that reports only its current, in two bytes."""

DBC = """VERSION ""
NS_ :
BS_:
BU_: D
BO_ 784 Output: 2 D
 SG_ Amps : 0|16@1- (0.1,0) [-200|200] "A" D
"""
KEYS = {"dbc": "device.dbc", "receive": {"Output": {"set": {"current_a": "Amps"}, "timeout_ms": 1000}}}
