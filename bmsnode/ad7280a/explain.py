"""Words on the wire, put into words."""

from bmsnode.ad7280a import registers as bits
from bmsnode.ad7280a.registers import Register
from bmsnode.ad7280a.words import FILLER, Conversion, ReadBack, WordError, Write


class Explainer:
    """Follows one chain's traffic: only the last write to READ tells which kind a reply is."""

    def __init__(self) -> None:
        self._reading = 0

    def line(self, sent: int, received: int) -> str:
        reply = self._received(received)
        return f"{sent:08X} {received:08X}  {self._sent(sent)} -> {reply}"

    def _sent(self, word: int) -> str:
        if word == FILLER:
            return "filler"
        try:
            write = Write.decode(word)
        except WordError as error:
            return f"dropped: {error}"
        if write.register == Register.READ:
            self._reading = write.data >> 2
        elif write.register == Register.CONTROL_LOW and write.data & bits.SOFTWARE_RESET:
            self._reading = 0
        target = "all" if write.address_all else f"device {write.device}"
        return f"write {target}, {_name(write.register)} = {write.data:02X}"

    def _received(self, word: int) -> str:
        if word == 0:
            return "nothing"
        try:
            reply = Conversion.decode(word) if self._reading <= Register.SELF_TEST else ReadBack.decode(word)
        except WordError as error:
            return f"invalid: {error}"
        if isinstance(reply, ReadBack):
            value = f"{_name(reply.register)} = {reply.data:02X}"
        else:
            volts = reply.code / bits.AUX_CODES_PER_V
            if reply.channel < Register.AUX_1:
                volts = bits.CELL_FLOOR_V + reply.code / bits.CELL_CODES_PER_V
            value = f"{_name(reply.channel)} = code {reply.code}, {volts:.3f} V"
        return f"device {reply.device}, {value}, {'' if reply.acknowledged else 'not '}acknowledged"


def _name(register: int) -> str:
    known = register <= Register.CONVERT_PIN
    return f"{register:02X} ({Register(register).name.lower() if known else 'no such register'})"
