import pytest

from bmsnode.ad7280a import FILLER, Chain, ChainError, Conversion, Driver, ReadBack, Write
from bmsnode.ad7280a.layout import ChipLayout


def clocked(chain, *words):
    return [chain.transfer(word) for word in words]


def addressed(chips=2):
    chain = Chain(chips)
    clocked(chain, 0x01C2B6E2)
    return chain


def write_register(chain, register, data):
    chain.transfer(Write(0, register, data, True).encode())


def read_register(chain, register):
    write_register(chain, 0x1C, register << 2)
    return ReadBack.decode(chain.transfer(FILLER)).data


def test_eight_chips_answer_with_their_own_reversed_addresses_and_then_zeros():
    *answers, beyond = clocked(Chain(8), 0x01C2B6E2, 0x038716CA, *[FILLER] * 9)[2:]
    assert [word >> 27 for word in answers] == [0x00, 0x10, 0x08, 0x18, 0x04, 0x14, 0x0C, 0x1C]
    assert [ReadBack.decode(word) for word in answers] == [(device, 0x0E, 0x15, True) for device in range(8)]
    assert beyond == 0


def test_a_conversion_streams_cells_then_aux_chip_by_chip():
    chain = addressed()
    chain.chips[1].cell_v[1:3] = [0.4, 3.4004]
    clocked(chain, 0x038011CA, 0x01A0131A, 0x03A0546A)
    chain.convert()
    words = chain.read(24)
    assert words[14] == 0x814CD518
    assert [Conversion.decode(words[n]) for n in (6, 13)] == [(0, 6, 2048, True), (1, 1, 0, True)]
    chain.chips[1].cell_v[2] = 2
    chain.convert()  # the pin let only one pulse through
    assert chain.read(24) == words


def test_self_test_reads_in_range():
    chain = addressed()
    clocked(chain, 0x01B81092, 0x038617CA, 0x03A0546A)
    chain.convert()
    assert all(result.channel == 12 and 970 <= result.code <= 990 for result in map(Conversion.decode, chain.read(2)))


@pytest.mark.parametrize("bad", [0x028183C2 ^ 0x100, 0x028183C2 ^ 0x2])
def test_a_bad_write_changes_nothing_and_clears_the_acknowledge(bad):
    chain = addressed()
    write_register(chain, 0x1C, 0x14 << 2)
    assert ReadBack.decode(clocked(chain, bad, FILLER)[1]) == (0, 0x14, 0, False)


def test_a_software_reset_restores_the_other_registers():
    chain = addressed()
    write_register(chain, 0x0F, 0x12)
    assert read_register(chain, 0x0F) == 0x12
    clocked(chain, 0x01D2B412, 0x01C2B6E2)
    assert (read_register(chain, 0x0F), read_register(chain, 0x0E)) == (0xFF, 0x15)


def test_timers_open_a_switch_and_power_down():
    chain = addressed()
    write_register(chain, 0x15, 1 << 3)
    write_register(chain, 0x1B, 2 << 3)
    chain.transfer(0x028183C2)
    seen = []
    for seconds in (71, 1, 72):
        chain.elapse(seconds)
        seen.append((chain.chips[0].balancing, read_register(chain, 0x0D)))
    assert seen == [(0b11, 0), (0b10, 0), (0b10, 1)]


def test_alert_goes_low_beyond_a_threshold_but_not_for_a_shorted_input():
    chain = Chain(2)
    chain.chips[1].cell_v[3:5] = [0, 0]
    driver = Driver(chain, [6, 4])
    driver.set_thresholds((2.4, 3.7), (1, 4))
    seen = []
    for top_v in (3.69, 3.72, 2.3, 3.3):
        chain.chips[1].cell_v[5] = top_v
        assert driver.scan().cell_mv[9] == round(top_v * 1000)
        seen.append(chain.alert)
    assert seen == [False, True, True, False]


def test_the_driver_balances_the_right_inputs():
    chain = Chain(2)
    driver = Driver(chain, [5, 4])
    driver.scan()
    assert driver.balance([True, False, False, False, True, False, False, True, True]) is None
    assert [chip.balancing for chip in chain.chips] == [0b100001, 0b100100]


@pytest.mark.parametrize(("fault", "crc_errors"), [("silent", False), ("corrupt", True)])
@pytest.mark.parametrize("chip", [0, 2, 7])
def test_the_driver_names_the_failed_chip_and_recovers(fault, crc_errors, chip):
    chain = Chain(8)
    driver = Driver(chain, [6] * 8)
    driver.scan()
    chain.set_fault(chip, fault)
    for _ in range(2):
        with pytest.raises(ChainError) as caught:
            driver.scan()
        assert caught.value.device == chip
    chain.set_fault(chip, None)
    assert driver.scan().cell_mv == [3300] * 48
    assert bool(driver.crc_errors) == crc_errors


def test_the_driver_catches_every_single_bit_error_in_a_scan():
    class Noisy(Chain):
        flipped_word = 0
        flipped_bits = 0

        def read(self, count):
            words = super().read(count)
            if count == 18:
                words[self.flipped_word] ^= self.flipped_bits
            return words

    chain = Noisy(2)
    driver = Driver(chain, [6, 6])
    for index in range(18):
        for bit in range(32):
            chain.flipped_word = index
            chain.flipped_bits = 1 << bit
            with pytest.raises(ChainError):
                driver.scan()


@pytest.mark.parametrize(
    ("cells", "chains"),
    [(4, [[4]]), (8, [[4, 4]]), (13, [[5, 4, 4]]), (16, [[6, 5, 5]]), (50, [[6, 6, 6, 6, 6, 5, 5, 5], [5]])],
)
def test_the_fewest_chips_are_filled_evenly(cells, chains):
    assert ChipLayout(cells).chains == chains
