"""This module guesses the encoding of a text file.

A byte-order mark, the zero bytes of UTF-16, or valid UTF-8 settles the question. Any other file is in a legacy code
page, as many DBC files are. The module then decodes a sample with each candidate code page, and scores how much the
result looks like real text in that code page's language. Text in the wrong code page is full of rare characters.

A detection library does not help here, because it needs more text than the few comments of a DBC file give.
"""

import codecs
import re
from collections.abc import Callable
from functools import cache, partial
from itertools import islice

# UTF-32 comes first, because its little-endian mark begins with the mark of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF16_SAMPLE_BYTES = 400
_CODE_PAGE_SAMPLE_LINES = 500
_CODE_PAGE_SAMPLE_LINE_BYTES = 2000
_BINARY_SAMPLE_BYTES = 4096
# A text file may have one control character, and one more for every so many characters.
_CHARACTERS_PER_CONTROL_CHARACTER = 25

# A decoder puts this character in the place of bytes that are invalid.
_UNDECODABLE = "\ufffd"
# Old Windows tools append this character to a file.
END_OF_FILE_MARK = "\x1a"

# These signs are usual in technical text in any language.
_COMMON_SIGNS = "°℃℉µμΩ\u2126²³±·×÷€–—‘’“”…§º‰、。，：；（）％～"  # noqa: RUF001
_COMMON_CYRILLIC = "оеаинтсрвлкмдпуяз"
# These are the most common characters of each language, and of writing about batteries in that language.
_COMMON_SIMPLIFIED_CHINESE = (
    "的一是不了在有中为上个要以时到出也下可能对过发作用小大高低分数据最当前无正常开关输入量信号位值表示单体总电池压流"
    "温度充放状态故障报警告等级绝缘阻继器接触均衡容剩余功率允许限制请求命令编序模块组包平差欠超短路通讯系统管理控主从负"
    "预闭合断使保留护效错误严重般版本检测采集循环次计校验和心跳生外部内箱加热风扇车辆机器件设置工运行停止完成额定健康"
)
_COMMON_TRADITIONAL_CHINESE = (
    "的一是不了在有中為上個要以時到出也下可能對過發作用小大高低分數據最當前無正常開關輸入量信號位值表示單體總電池壓流"
    "溫度充放狀態故障報警告等級絕緣阻繼器接觸均衡容剩餘功率允許限制請求命令編序模組包平差欠超短路通訊系統管理控主從負"
    "預閉合斷使保留護效錯誤嚴重版本檢測循環次計芯"
)
_COMMON_JAPANESE = (
    "電池圧流温度充放状態異常故障警告最大小高低値残量総絶縁抵抗制限要求許可禁止番号過検出通信容均平力入正負時間"
)
_COMMON_KOREAN = (
    "이다는의에을를하가고지로기한서은사정리자시도수대어인나부상전일스아해제보적으있성장주과구소경동요배터압류온충방태최셀"
    "팩값평균모듈릴레절연저항호번용량잔오단계통신력출입현재위및청허금없음됨함검차밸런싱센카운트체크명령총내외드프"
)


def guess_encoding(data: bytes) -> str:
    """Return the name of the most likely encoding of a file's bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding

    # In UTF-16, every second byte of ASCII text is zero.
    head = data[:_UTF16_SAMPLE_BYTES]
    if head.count(0) > len(head) // 4:
        zeros_at_even_offsets = head[::2].count(0)
        zeros_at_odd_offsets = head[1::2].count(0)
        if zeros_at_odd_offsets > zeros_at_even_offsets:
            return "utf-16-le"
        return "utf-16-be"

    try:
        data.decode("utf-8")
    except UnicodeError:
        return _best_code_page(data)
    return "utf-8"


def is_binary(data: bytes, encoding: str) -> bool:
    """Return whether the start of a file has too many control characters to be text in the given encoding."""
    head = data[:_BINARY_SAMPLE_BYTES].decode(encoding, "replace")
    # A logger that was cut off may leave zeros at the end of a text file, but a file of only zeros is binary.
    text = head.rstrip("\0" + END_OF_FILE_MARK)
    if not text:
        text = head.rstrip(END_OF_FILE_MARK)

    # Tabs, line ends, form feeds and the escape character are normal in text.
    control_characters = len(re.findall("[\0-\x08\x0e-\x1a\x1c-\x1f]", text))
    if encoding.startswith("utf-16-"):
        # This encoding was guessed from zero bytes alone, and binary files have many of those.
        control_characters += text.count(_UNDECODABLE)
    return control_characters > 1 + len(text) // _CHARACTERS_PER_CONTROL_CHARACTER


def _best_code_page(data: bytes) -> str:
    """Return the encoding in which the file's non-ASCII lines get the highest score."""
    non_ascii_lines = (line[:_CODE_PAGE_SAMPLE_LINE_BYTES] for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(islice(non_ascii_lines, _CODE_PAGE_SAMPLE_LINES))
    scores = {}
    for encoding, score_text in _scorers().items():
        scores[encoding] = score_text(sample.decode(encoding, "replace"))
    return max(scores, key=scores.__getitem__)


@cache
def _scorers() -> dict[str, Callable[[str], float]]:
    """Return the function that scores the text for each candidate encoding. The earlier encoding wins a tie.

    A plausible character scores about 1.3 for each of its bytes, so that the scores of the encodings are comparable.
    """
    kana = _characters_with_lead_byte("cp932", 0x82, 0x83)
    kanji = _characters_with_lead_byte("cp932", 0x88, 0x97)
    simplified_chinese = _characters_with_lead_byte("gb2312", 0xB0, 0xD7)
    traditional_chinese = _characters_with_lead_byte("cp950", 0xA4, 0xC5)
    hangul = _characters_with_lead_byte("euc_kr", 0xB0, 0xC8)
    return {
        "cp1252": _score_western,
        "utf-8": _score_damaged_utf8,
        "gbk": partial(_score_east_asian, _COMMON_SIMPLIFIED_CHINESE, frozenset(simplified_chinese)),
        "cp949": partial(_score_east_asian, _COMMON_KOREAN, frozenset(hangul)),
        "cp932": partial(_score_east_asian, _COMMON_JAPANESE + kana, frozenset(kanji)),
        "cp950": partial(_score_east_asian, _COMMON_TRADITIONAL_CHINESE, frozenset(traditional_chinese)),
        "cp1251": _score_cyrillic,
        "koi8-r": _score_cyrillic,
    }


def _characters_with_lead_byte(encoding: str, first_lead: int, last_lead: int) -> str:
    """Return the two-byte characters whose first byte is in a range. A code page groups its everyday characters."""
    characters = []
    for lead in range(first_lead, last_lead + 1):
        for trail in range(0x40, 0xFF):
            decoded = bytes((lead, trail)).decode(encoding, "ignore")
            if len(decoded) == 1 and not decoded.isascii():
                characters.append(decoded)
    return "".join(characters)


def _score_east_asian(common: str, everyday: frozenset[str], text: str) -> float:
    """Score Chinese, Japanese or Korean text by how common its characters are."""
    scores: list[float] = []
    for character in _non_ascii(text):
        if character in common or character in _COMMON_SIGNS:
            scores.append(3)
        elif character in everyday:
            scores.append(1.2)
        elif character == _UNDECODABLE:
            scores.append(-3)
        else:
            scores.append(-1)
    return sum(scores)


def _score_western(text: str) -> float:
    """Score Western European text, in which an accented letter stands beside a plain letter or is a short word."""
    accented = "[À-ÿŒœŠšŽž]"
    plausible_letters = re.findall(rf"(?<=[A-Za-z]){accented}|{accented}(?=[A-Za-z])|(?<= )[àèéÀ](?= )", text)
    plausible = len(plausible_letters) + _count_signs(text)
    implausible = len(_non_ascii(text)) - plausible
    return 1.3 * plausible - implausible


def _score_cyrillic(text: str) -> float:
    """Score Cyrillic text, in which a word has only Cyrillic letters, and capitals only at its start or throughout."""
    words = re.findall(r"(?<![^\W\d_])(?:[А-ЯЁ]?[а-яёіїє]+|[А-ЯЁ]+)(?![^\W\d_])", text)  # noqa: RUF001
    letter_scores = []
    for word in words:
        # Later capitals get the lower score, because cp1251 and KOI8-R read each other's small letters as capitals.
        for letter in word[0].lower() + word[1:]:
            if letter in _COMMON_CYRILLIC:
                letter_scores.append(1.3)
            else:
                letter_scores.append(0.7)
    signs = _count_signs(text)
    implausible = len(_non_ascii(text)) - signs - len(letter_scores)
    return sum(letter_scores) + signs - implausible


def _score_damaged_utf8(text: str) -> float:
    """Score UTF-8 text that has some invalid bytes. A valid sequence scores high, because it is rare by chance."""
    score = 0
    for character in _non_ascii(text):
        if character == _UNDECODABLE:
            score -= 2
        else:
            score += 2 * len(character.encode())
    return score


def _non_ascii(text: str) -> list[str]:
    return [character for character in text if not character.isascii()]


def _count_signs(text: str) -> int:
    return sum(character in _COMMON_SIGNS for character in text)
