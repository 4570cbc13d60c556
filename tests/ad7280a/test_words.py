import pytest

from bmsnode.ad7280a import Conversion, ReadBack, WordError, Write, crc

KNOWN_GOOD = {
    0xF800030A: Write(31, 0x00, 0x00),
    0x01C2B6E2: Write(0, 0x0E, 0x15, True),
    0x038716CA: Write(0, 0x1C, 0x38, True),
    0x01D2B412: Write(0, 0x0E, 0x95, True),
    0x038011CA: Write(0, 0x1C, 0x00, True),
    0x01A0131A: Write(0, 0x0D, 0x00, True),
    0x03A0546A: Write(0, 0x1D, 0x02, True),
    0x01B81092: Write(0, 0x0D, 0xC0, True),
    0x038617CA: Write(0, 0x1C, 0x30, True),
    0x81A183A2: Write(1, 0x0D, 0x0C),
    0x028183C2: Write(0, 0x14, 0x0C),
    0x01C28668: ReadBack(0, 0x0E, 0x14),
    0x814CD518: Conversion(1, 2, 2458),
    0x11C265DC: ReadBack(8, 0x0E, 0x13),
}


def test_crc_is_the_plain_remainder():
    assert [crc(bits) for bits in (0x003430, 0x103430, 0x0070A1, 0x205335)] == [0x51, 0x74, 0x9A, 0x46]


@pytest.mark.parametrize(("word", "meaning"), KNOWN_GOOD.items())
def test_known_words_are_built_and_parsed_and_any_bit_error_is_caught(word, meaning):
    assert meaning.encode() == word
    assert type(meaning).decode(word) == meaning
    for bit in range(32):
        with pytest.raises(WordError):
            type(meaning).decode(word ^ 1 << bit)


@pytest.mark.parametrize("word", [0x6F8002EC, 0x4F8003B0, 0xF8A0030A, 0x038101E2])
def test_known_bad_words_fail(word):
    with pytest.raises(WordError):
        Write.decode(word)


@pytest.mark.parametrize("write", [Write(32, 0, 0), Write(-1, 0, 0), Write(0, 64, 0), Write(0, 0, 256)])
def test_a_field_never_wraps(write):
    with pytest.raises(WordError):
        write.encode()
