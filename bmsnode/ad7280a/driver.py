"""This module holds the driver, which is the host's side of one daisy chain.

A word of zeros passes the CRC, and a dead chain reads zero, so the CRC alone proves little. Every reply must also carry
the device, the channel and the acknowledge bit that belong at its position. A scan counts only if all its replies do.

The driver checks all of this in one step. It XORs a reply with the header word that it expects (see `words`). If the
reply is right, the result is a value word, and a dictionary gives the value. Any other result is not in the dictionary.

After any failure the chain may have lost power, so the next scan first sets the chain up again.
"""

from collections.abc import Sequence
from functools import cache
from operator import xor
from typing import NamedTuple, Protocol

from bmsnode.ad7280a import registers as bits
from bmsnode.ad7280a.registers import Register
from bmsnode.ad7280a.words import CODE_WORDS, DATA_WORDS, FILLER, Write, header_word, passes_crc

_CODE_OF_WORD = {word: code for code, word in enumerate(CODE_WORDS)}
_DATA_OF_WORD = {word: data for data, word in enumerate(DATA_WORDS)}
_CELL_MV_OF_CODE = [round(1000 * (bits.CELL_FLOOR_V + code / bits.CELL_CODES_PER_V)) for code in range(bits.CODES)]
_ODD_AUX_INPUTS = 3
# This value of CONTROL_LOW gives each chip its position in the chain as its address.
_ADDRESS_LOCKED = bits.MUST_BE_SET | bits.LOCK_ADDRESS | bits.CHAIN_READ_BACK


class Port(Protocol):
    """A port stands for the wires to a chain. `Chain` is a port, and describes the methods."""

    def transfer(self, word: int) -> int: ...
    def read(self, count: int) -> list[int]: ...
    def convert(self) -> None: ...


class ChainError(Exception):
    """A reply from the chain was missing or wrong.

    :param device: The first chip that gave no valid reply, counted from 0. It is kept as the attribute `device`.
    """

    def __init__(self, device: int) -> None:
        super().__init__(f"no valid answer from device {device}")
        self.device = device


class Scan(NamedTuple):
    """A scan holds one measurement of a whole chain. Both lists begin at device 0.

    :param cell_mv: The voltage of each cell, in millivolts.
    :param aux_v: The voltage of each thermistor, in volts.
    """

    cell_mv: list[int]
    aux_v: list[float]


class Driver:
    """The driver sets up one chain, measures its cells and thermistors, and sets its balance switches.

    :param port: A `Chain`, or any object that has its methods `transfer`, `read` and `convert`.
    :param cells: The number of cells on each chip, from 1 to 6, beginning at device 0.
    :param sensors: The number of thermistors on each chip, from 0 to 6. By default, each chip has one, on AUX1.
    :raises ValueError: If a number of chips, cells or thermistors is out of range.

    Attributes:
        words: The number of words that have been transferred.
        crc_errors: The number of replies that have failed their CRC.
        trace: Set this to a list, and the driver appends the pair (sent, received) for every transfer.
    """

    def __init__(self, port: Port, cells: Sequence[int], sensors: Sequence[int] | None = None) -> None:
        if sensors is None:
            sensors = [1] * len(cells)
        _check_wiring(cells, sensors)
        self.words = 0
        self.crc_errors = 0
        self.trace: list[tuple[int, int]] | None = None

        self._port = port
        self._devices = range(len(cells))
        # This lists for each chip the inputs that have a cell.
        self._cell_inputs = [bits.cell_wiring(count) for count in cells]
        if max(sensors) <= _ODD_AUX_INPUTS:
            self._scan_mode = bits.SCAN_CELLS_AND_ODD_AUX
        else:
            self._scan_mode = bits.SCAN_CELLS_AND_ALL_AUX

        # These are the header words that the replies of a scan must have, in order.
        self._scan_headers: list[int] = []
        # These are the positions of the cells and of the thermistors among the replies of a scan.
        self._cell_positions: list[int] = []
        self._aux_positions: list[int] = []
        self._plan_scan(sensors)

        # These are the values for the four threshold registers. The initial values never raise an alert.
        self._thresholds = {
            Register.CELL_OVER_VOLTAGE: 0xFF,
            Register.CELL_UNDER_VOLTAGE: 0x00,
            Register.AUX_OVER_VOLTAGE: 0xFF,
            Register.AUX_UNDER_VOLTAGE: 0x00,
        }
        # This is the BALANCE register of each chip, as it was last read back.
        self._switches = [0] * len(cells)
        self._is_set_up = False

    def set_thresholds(self, cell_v: tuple[float, float], aux_v: tuple[float, float]) -> None:
        """Set the voltage ranges that raise no alert. The next scan writes them to the chips.

        :param cell_v: The lowest and the highest voltage of a cell.
        :param aux_v: The lowest and the highest voltage of an aux input.
        """
        lowest_cell_v, highest_cell_v = cell_v
        lowest_aux_v, highest_aux_v = aux_v
        codes = {
            Register.CELL_OVER_VOLTAGE: (highest_cell_v - bits.CELL_FLOOR_V) * bits.CELL_CODES_PER_V,
            Register.CELL_UNDER_VOLTAGE: (lowest_cell_v - bits.CELL_FLOOR_V) * bits.CELL_CODES_PER_V,
            Register.AUX_OVER_VOLTAGE: highest_aux_v * bits.AUX_CODES_PER_V,
            Register.AUX_UNDER_VOLTAGE: lowest_aux_v * bits.AUX_CODES_PER_V,
        }
        for register, code in codes.items():
            self._thresholds[register] = max(0, min(0xFF, int(code) >> bits.THRESHOLD_SHIFT))
        self._is_set_up = False

    def reset(self) -> None:
        """Reset the chips, which opens every balance switch. The next scan sets the chain up again."""
        self._write(Register.CONTROL_LOW, _ADDRESS_LOCKED | bits.SOFTWARE_RESET)
        self._write(Register.CONTROL_LOW, _ADDRESS_LOCKED)
        self._switches = [0] * len(self._devices)
        self._is_set_up = False

    def scan(self) -> Scan:
        """Convert and read every cell and every thermistor. Set the chain up first if that is needed.

        :return: The voltages.
        :raises ChainError: If a reply is missing or wrong, or if a chip fails its self-test.
        """
        if not self._is_set_up:
            self._set_up()
        self._write(Register.READ, bits.READ_ALL_RESULTS)
        self._port.convert()
        codes = self._read(self._scan_headers, _CODE_OF_WORD)
        cell_mv = [_CELL_MV_OF_CODE[codes[position]] for position in self._cell_positions]
        aux_v = [codes[position] / bits.AUX_CODES_PER_V for position in self._aux_positions]
        return Scan(cell_mv, aux_v)

    def balance(self, cells: Sequence[bool]) -> int | None:
        """Set the balance switches, and read them back.

        :param cells: For each cell of the chain, true closes its switch and false opens it.
        :return: The first device whose switches read back wrong, or None if all switches are right.
        :raises ChainError: If a reply is missing or wrong.
        """
        wanted = [0] * len(self._devices)
        if any(cells):
            remaining_cells = iter(cells)
            for device, inputs in enumerate(self._cell_inputs):
                for cell_input in inputs:
                    is_closed = next(remaining_cells)
                    if is_closed:
                        wanted[device] |= 1 << (bits.BALANCE_SHIFT + cell_input)

        if wanted != self._switches:
            for device in self._devices:
                if wanted[device] != self._switches[device]:
                    self._write(Register.BALANCE, wanted[device], device)

        self._switches = self.read_register(Register.BALANCE)
        if self._switches == wanted:
            return None
        return next(device for device in self._devices if self._switches[device] != wanted[device])

    def read_register(self, register: int) -> list[int]:
        """Read the same register from every chip.

        :param register: The address of the register. See `Register`.
        :return: One value for each chip, beginning at device 0.
        :raises ChainError: If a reply is missing or wrong.
        """
        self._write(Register.READ, register << bits.READ_SHIFT)
        headers = _register_headers(len(self._devices), register)
        if register <= bits.SELF_TEST_CHANNEL:
            return self._read(headers, _CODE_OF_WORD)
        return self._read(headers, _DATA_OF_WORD)

    def _plan_scan(self, sensors: Sequence[int]) -> None:
        """Work out which replies a scan gives, and which of the replies belong to cells and to thermistors."""
        read_mode = (self._scan_mode >> bits.READ_MODE_SHIFT) & bits.READ_MODE_MASK
        channels = bits.READ_BACK_CHANNELS[read_mode]
        for device in self._devices:
            first_position = len(self._scan_headers)
            for channel in channels:
                self._scan_headers.append(header_word(device, channel, acknowledged=True))
            for cell_input in self._cell_inputs[device]:
                self._cell_positions.append(first_position + channels.index(cell_input))
            for aux_input in bits.AUX_WIRING[: sensors[device]]:
                self._aux_positions.append(first_position + channels.index(bits.FIRST_AUX_CHANNEL + aux_input))

    def _set_up(self) -> None:
        """Reset and address the chips, run their self-test, and configure the ALERT line and the scan."""
        self.reset()
        self._verify_register(Register.CONTROL_LOW, allowed=[_ADDRESS_LOCKED])

        self._write(Register.CONTROL_HIGH, bits.CONVERT_SELF_TEST)
        self._port.convert()
        self._verify_register(Register.SELF_TEST, allowed=bits.SELF_TEST_CODES)

        for register, threshold in self._thresholds.items():
            self._write(register, threshold)
        top_device = self._devices[-1]
        for device, inputs in enumerate(self._cell_inputs):
            alert_mode = bits.ALERT_RELAY
            if device == top_device:
                alert_mode = bits.ALERT_GENERATE
            excluded_inputs = min(bits.ALERT_MAX_EXCLUDED, bits.CELL_INPUTS - len(inputs))
            self._write(Register.ALERT, alert_mode | (excluded_inputs << bits.ALERT_EXCLUDE_SHIFT), device)

        self._write(Register.CONTROL_HIGH, self._scan_mode)
        self._is_set_up = True

    def _verify_register(self, register: int, allowed: Sequence[int]) -> None:
        """Raise ChainError unless the register holds one of the allowed values in every chip."""
        for device, value in enumerate(self.read_register(register)):
            if value not in allowed:
                raise ChainError(device)

    def _write(self, register: int, data: int, device: int | None = None) -> None:
        """Write a register of one device, or of all devices if `device` is None."""
        word = _write_word(register, data, device)
        reply = self._port.transfer(word)
        self.words += 1
        if self.trace is not None:
            self.trace.append((word, reply))

    def _read(self, headers: list[int], value_of_word: dict[int, int]) -> list[int]:
        """Read one reply for each expected header, and return the values. Raise ChainError if any reply is wrong."""
        replies = self._port.read(len(headers))
        self.words += len(replies)
        if self.trace is not None:
            self.trace += [(FILLER, reply) for reply in replies]
        try:
            return [value_of_word[value_word] for value_word in map(xor, replies, headers)]
        except KeyError:
            self._is_set_up = False
            self.crc_errors += sum(not passes_crc(reply) for reply in replies)
            is_valid = [value_word in value_of_word for value_word in map(xor, replies, headers)]
            replies_per_device = len(headers) // len(self._devices)
            raise ChainError(is_valid.index(False) // replies_per_device) from None


def _check_wiring(cells: Sequence[int], sensors: Sequence[int]) -> None:
    """Raise ValueError unless one chain can take these numbers of cells and thermistors."""
    chips_fit = 1 <= len(cells) <= bits.MAX_CHIPS
    cells_fit = all(1 <= count <= bits.CELL_INPUTS for count in cells)
    if not chips_fit or not cells_fit:
        raise ValueError(f"a chain has 1 to {bits.MAX_CHIPS} chips of 1 to {bits.CELL_INPUTS} cells, not {cells}")
    sensors_fit = all(0 <= count <= bits.AUX_INPUTS for count in sensors)
    if len(sensors) != len(cells) or not sensors_fit:
        raise ValueError(f"each chip has 0 to {bits.AUX_INPUTS} thermistors, not {sensors}")


@cache
def _write_word(register: int, data: int, device: int | None) -> int:
    """Encode a write to one device, or to all devices if `device` is None."""
    if device is None:
        return Write(0, register, data, address_all=True).encode()
    return Write(device, register, data).encode()


@cache
def _register_headers(chips: int, register: int) -> list[int]:
    """Return the header word with which each chip must reply when this register is read."""
    return [header_word(device, register, acknowledged=True) for device in range(chips)]
