"""This module describes SPI transfers in plain text, for `bmsnode spi` and `--spi-log`."""

from bmsnode.ad7280a import registers as bits
from bmsnode.ad7280a.registers import Register
from bmsnode.ad7280a.words import FILLER, Conversion, ReadBack, WordError, Write


class Explainer:
    """An explainer describes the transfers of one chain, and must see them in order.

    A reply does not show whether it is a conversion result or a register's value. Only the last write to the READ
    register tells, so the explainer remembers that write.
    """

    def __init__(self) -> None:
        self._selected_register = bits.READ_ALL_RESULTS

    def line(self, sent: int, received: int) -> str:
        """Return one line with the two words of a transfer and their meanings."""
        # The reply comes first, because it left the chain before the sent word could select another register.
        received_text = self._describe_received(received)
        sent_text = self._describe_sent(sent)
        return f"{sent:08X} {received:08X}  {sent_text} -> {received_text}"

    def _describe_sent(self, word: int) -> str:
        """Describe a word from the host, and note any change that it makes to the READ register."""
        if word == FILLER:
            return "filler"
        try:
            write = Write.decode(word)
        except WordError as error:
            return f"dropped: {error}"

        if write.register == Register.READ:
            self._selected_register = write.data >> bits.READ_SHIFT
        elif write.register == Register.CONTROL_LOW and write.data & bits.SOFTWARE_RESET:
            self._selected_register = bits.READ_ALL_RESULTS

        assignment = f"{_register_name(write.register)} = {write.data:02X}"
        if write.address_all:
            return f"write all, {assignment}"
        return f"write device {write.device}, {assignment}"

    def _describe_received(self, word: int) -> str:
        if word == 0:
            return "nothing"
        reply: Conversion | ReadBack
        try:
            if self._selected_register <= Register.SELF_TEST:
                reply = Conversion.decode(word)
                value = f"{_register_name(reply.channel)} = code {reply.code}, {_voltage_v(reply):.3f} V"
            else:
                reply = ReadBack.decode(word)
                value = f"{_register_name(reply.register)} = {reply.data:02X}"
        except WordError as error:
            return f"invalid: {error}"

        if reply.acknowledged:
            return f"device {reply.device}, {value}, acknowledged"
        return f"device {reply.device}, {value}, not acknowledged"


def _voltage_v(conversion: Conversion) -> float:
    """Return the voltage that a conversion result stands for."""
    if conversion.channel < bits.FIRST_AUX_CHANNEL:
        return bits.CELL_FLOOR_V + conversion.code / bits.CELL_CODES_PER_V
    return conversion.code / bits.AUX_CODES_PER_V


def _register_name(register: int) -> str:
    """Return the address and the name of a register, such as "14 (balance)"."""
    if register > Register.CONVERT_PIN:
        return f"{register:02X} (no such register)"
    return f"{register:02X} ({Register(register).name.lower()})"
