"""This module emulates a daisy chain of AD7280A chips behind one SPI port.

Each transfer shifts one 32-bit word in and one word out. The host reads in two steps. First it writes the READ
register, to select what the chips will send. Then it sends one filler word for each reply that it expects. The replies
of device 0 come out first. After the replies of the last chip that answers, the data line reads zero.

Any write, valid or not, rewinds the read-back to its first word. A conversion does the same.
"""

from functools import lru_cache

from bmsnode.ad7280a import registers as bits
from bmsnode.ad7280a.chip import Chip, ChipFault
from bmsnode.ad7280a.registers import Register
from bmsnode.ad7280a.words import CODE_SHIFT, CODE_WORDS, FILLER, REPLY_CRC_MASK, WordError, Write

# This register is read in every tick, and a plain integer is faster than a member of an enum.
_CONTROL_LOW = int(Register.CONTROL_LOW)


class Chain:
    """This is a daisy chain of emulated chips, which have just been powered on.

    The list `chips` holds the chips. The first chip is the nearest to the host.

    :param chips: The number of chips, from 1 to 8.
    :raises ValueError: If the number of chips is out of range.
    """

    def __init__(self, chips: int = 4) -> None:
        if not 1 <= chips <= bits.MAX_CHIPS:
            raise ValueError(f"a chain has 1 to {bits.MAX_CHIPS} chips, not {chips}")
        self.chips = [Chip() for _ in range(chips)]
        # These are the chips below the first silent chip. Only they take part in the traffic.
        self._powered_chips = list(self.chips)
        # These replies wait to be clocked out. None means that the next filler collects them from the chips.
        self._pending_replies: list[int] | None = []
        # This counts the corrupted read-backs, so that each read-back gets its error in another bit.
        self._bit_errors = 0

    def transfer(self, word: int) -> int:
        """Clock one word into the chain, and one word out of it.

        :param word: An encoded `Write`, or FILLER. An invalid word changes no register, and clears the acknowledge
            bit of every chip.
        :return: The word that came out during the transfer, or 0 if no reply was waiting.
        """
        if word == FILLER:
            return self.read(1)[0]

        reply = 0
        if self._pending_replies:
            reply = self._pending_replies[0]
        self._pending_replies = None

        write = _decode_write(word)
        if write is None:
            for chip in self._powered_chips:
                chip._acknowledged = False
            return reply

        device, register, data, address_all = write
        for position, chip in enumerate(self._powered_chips):
            if address_all or device == chip._address:
                chip._write(register, data, position)
        return reply

    def read(self, count: int) -> list[int]:
        """Clock several fillers into the chain.

        :param count: The number of fillers.
        :return: The `count` words that came out. The words after the last reply are 0.
        """
        replies = self._pending_replies
        if replies is None:
            replies = self._collect_replies()
        self._pending_replies = replies[count:]
        if len(replies) == count:
            return replies
        return replies[:count] + [0] * (count - len(replies))

    def convert(self) -> None:
        """Pulse the conversion start pin. The conversion takes no time."""
        for chip in self._powered_chips:
            chip._pulse_convert_pin()
        self._pending_replies = None

    def elapse(self, seconds: float) -> None:
        """Advance the balance timers and the power-down timer of every chip.

        :param seconds: The time that has passed.
        """
        for chip in self._powered_chips:
            if chip._timers_s:
                chip._run_timers(seconds)

    @property
    def alert(self) -> bool:
        """This is true while the ALERT line is low, which signals an alert.

        The line is high only if one chip generates the high level and every chip below it relays that level.
        A chip that has a result beyond its thresholds pulls the line low.
        """
        for chip in self._powered_chips:
            mode = chip._registers[Register.ALERT] & bits.ALERT_MODE
            drives_the_line = mode in (bits.ALERT_GENERATE, bits.ALERT_RELAY)
            if not drives_the_line or chip._is_beyond_threshold():
                return True
            if mode == bits.ALERT_GENERATE:
                return False
        return True

    def set_fault(self, index: int, fault: ChipFault | None) -> None:
        """Inject a fault into a chip, or remove the chip's fault.

        :param index: The chip's position in the chain, counted from 0.
        :param fault: "corrupt" puts a bit error into each of the chip's replies. "balance_stuck" closes all of its
            balance switches. "silent" cuts off the chip and all chips above it, and they come back as after power-on.
            None removes the fault.
        :raises IndexError: If the chain has no such chip.
        """
        self.chips[index]._fault = fault
        self.chips[index]._apply_stuck_switches()

        self._powered_chips = []
        for chip in self.chips:
            if chip._fault == "silent":
                break
            self._powered_chips.append(chip)
        for chip in self.chips[len(self._powered_chips) :]:
            chip._power_on()

    def _collect_replies(self) -> list[int]:
        """Return the replies of all chips, up to the first chip that does not pass on the replies from above."""
        replies: list[int] = []
        for chip in self._powered_chips:
            if chip._fault == "corrupt":
                replies += self._corrupted_replies(chip)
            else:
                replies += chip._reply_words()
            if not chip._registers[_CONTROL_LOW] & bits.CHAIN_READ_BACK:
                break
        return replies

    def _corrupted_replies(self, chip: Chip) -> list[int]:
        """Return the replies of a chip, each with one wrong bit, as they arrive at the host."""
        self._bit_errors += 1
        wrong_bit = 1 << (self._bit_errors % bits.CODE_BITS)
        error = wrong_bit << CODE_SHIFT
        if chip is not self.chips[0]:
            # The chip below finds the CRC wrong, and passes the word on with the inverse of the CRC that it computed.
            error = CODE_WORDS[wrong_bit] ^ REPLY_CRC_MASK
        return [word ^ error for word in chip._reply_words()]


@lru_cache(maxsize=1024)  # A driver sends the same few words in every tick.
def _decode_write(word: int) -> Write | None:
    """Return the fields of a write, or None if the word is invalid."""
    try:
        return Write.decode(word)
    except WordError:
        return None
