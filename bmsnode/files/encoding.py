"""Guesses a file's encoding. Detection libraries need more text than a DBC's few comments give."""

import codecs
import re
from collections.abc import Callable
from functools import cache, partial
from itertools import islice

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_LINES = 500
_SIGNS = "°℃℉µμΩ\u2126²³±·×÷€–—‘’“”…§º‰、。，：；（）％～"  # noqa: RUF001
# The commonest characters of each language, and of writing about batteries in it.
_CHINESE = (
    "的一是不了在有中为上个要以时到出也下可能对过发作用小大高低分数据最当前无正常开关输入量信号位值表示单体总电池压流"
    "温度充放状态故障报警告等级绝缘阻继器接触均衡容剩余功率允许限制请求命令编序模块组包平差欠超短路通讯系统管理控主从负"
    "预闭合断使保留护效错误严重般版本检测采集循环次计校验和心跳生外部内箱加热风扇车辆机器件设置工运行停止完成额定健康"
)
_TRADITIONAL = (
    "的一是不了在有中為上個要以時到出也下可能對過發作用小大高低分數據最當前無正常開關輸入量信號位值表示單體總電池壓流"
    "溫度充放狀態故障報警告等級絕緣阻繼器接觸均衡容剩餘功率允許限制請求命令編序模組包平差欠超短路通訊系統管理控主從負"
    "預閉合斷使保留護效錯誤嚴重版本檢測循環次計芯"
)
_JAPANESE = "電池圧流温度充放状態異常故障警告最大小高低値残量総絶縁抵抗制限要求許可禁止番号過検出通信容均平力入正負時間"
_KOREAN = (
    "이다는의에을를하가고지로기한서은사정리자시도수대어인나부상전일스아해제보적으있성장주과구소경동요배터압류온충방태최셀"
    "팩값평균모듈릴레절연저항호번용량잔오단계통신력출입현재위및청허금없음됨함검차밸런싱센카운트체크명령총내외드프"
)


def _ideographic(common: str, script: str, text: str) -> float:
    """Text in the wrong code page is full of rare characters."""
    in_script = re.compile(script).match
    return sum(
        3 if c in common or c in _SIGNS else 1.2 if in_script(c) else -3 if c == "\ufffd" else -1
        for c in text
        if not c.isascii()
    )


def _in_rows(encoding: str, first: int, last: int) -> str:
    """The characters whose first byte is in this range, as a pattern: a code page has its common ones together."""
    pairs = (bytes((lead, trail)) for lead in range(first, last + 1) for trail in range(0x40, 0xFF))
    found = (pair.decode(encoding, "ignore") for pair in pairs)
    return f"[{''.join(c for c in found if len(c) == 1 and not c.isascii())}]"


def _western(text: str) -> float:
    """An accented letter has a plain one beside it."""
    among_plain = re.findall(r"(?<=[A-Za-z])[À-ÿŒœŠšŽž]|[À-ÿŒœŠšŽž](?=[A-Za-z])|(?<= )[àèéÀ](?= )", text)
    sound = len(among_plain) + sum(c in _SIGNS for c in text)
    return 1.3 * sound - (sum(not c.isascii() for c in text) - sound)


def _cyrillic(text: str) -> float:
    """A word is all Cyrillic, and has capitals only at its start, or throughout."""
    words = re.findall(r"(?<![^\W\d_])(?:[А-ЯЁ]?[а-яёіїє]+|[А-ЯЁ]+)(?![^\W\d_])", text)  # noqa: RUF001
    sound = sum(1.3 if c in "оеаинтсрвлкмдпуяз" else 0.7 for word in words for c in word[0].lower() + word[1:])
    signs = sum(c in _SIGNS for c in text)
    return sound + signs - (sum(not c.isascii() for c in text) - signs - sum(map(len, words)))


def _mostly_utf8(text: str) -> float:
    return sum(-2 if c == "\ufffd" else 2 * len(c.encode()) for c in text if not c.isascii())


@cache
def _judges() -> dict[str, Callable[[str], float]]:
    """The first wins a tie."""
    return {
        "cp1252": _western,
        "utf-8": _mostly_utf8,
        "gbk": partial(_ideographic, _CHINESE, _in_rows("gb2312", 0xB0, 0xD7)),
        "cp949": partial(_ideographic, _KOREAN, _in_rows("euc_kr", 0xB0, 0xC8)),
        "cp932": partial(_ideographic, _JAPANESE + _in_rows("cp932", 0x82, 0x83)[1:-1], _in_rows("cp932", 0x88, 0x97)),
        "cp950": partial(_ideographic, _TRADITIONAL, _in_rows("cp950", 0xA4, 0xC5)),
        "cp1251": _cyrillic,
        "koi8-r": _cyrillic,
    }


def guess_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeError:
        lines = (line[:2000] for line in data.splitlines() if not line.isascii())
        sample = b"\n".join(islice(lines, _SAMPLE_LINES))
        judges = _judges()
        return max(judges, key=lambda encoding: judges[encoding](sample.decode(encoding, "replace")))
    return "utf-8"


def is_binary(data: bytes, encoding: str) -> bool:
    """Text has few control characters, though a logger that was cut off may leave zeros at its end."""
    head = data[:4096].decode(encoding, "replace")
    text = head.rstrip("\0\x1a") or head.rstrip("\x1a")
    strange = len(re.findall("[\0-\x08\x0e-\x1a\x1c-\x1f]", text))
    if encoding.startswith("utf-16-"):  # guessed from zeros alone, so what does not decode counts too
        strange += text.count("\ufffd")
    return strange > 1 + len(text) // 25
