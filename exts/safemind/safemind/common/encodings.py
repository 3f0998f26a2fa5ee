"""From a file's bytes to its text. A code page is not marked in the file, so only plainly Western text is guessed."""

import codecs
import re
import warnings

from safemind.common.errors import UserError

_CODE_PAGES = {
    "Windows-1251": "cp1251",
    "GBK": "gbk",
    "cp949 (EUC-KR)": "cp949",
    "Shift JIS": "cp932",
    "Big5": "cp950",
    "Windows-1250": "cp1250",
    "Windows-1253": "cp1253",
    "Windows-1252": "cp1252",
}
_ACCENTED = "àáâãäåæçèéêëìíîïñòóôõöøùúûüÿœß"
_WESTERN = re.compile(
    rf"""
      [\x00-\x7f]+ | [“”„’–—…«»\xa0]
    | (?<![{_ACCENTED}]) (?: [àéåöøè] | (?<=[a-z])[{_ACCENTED}] | [{_ACCENTED}](?=[a-z]) ) (?![{_ACCENTED}])
    | (?: (?<=[a-z])|(?=..[a-z]) ) (?: ç[àáâãéêíóôõúû] | [äöü]ß | [äö][äö] | é[éçâï] | ñ[áéíóú] | [áéíú]ñ )
    | (?<![^\x00-\x7f]) (?: [°±×·€£©®™§µ½¼¾](?![^\x00-\x7f]) | (?<=[ms\d])[²³](?![a-z]) )
    """,
    re.VERBOSE,
)
"""One piece of Western text in lower case. Other scripts, read as Windows-1252, give runs of accents and signs."""
_STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|#.*""")


def decoded(data: bytes, source: object) -> str:
    """`source` names the file in messages."""
    encoding = _unicode_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or data.startswith(codecs.BOM_UTF8):
            name = encoding.removesuffix("-sig").upper()
            raise UserError(f"{source} begins as {name} text, but is damaged at byte {error.start:,}.") from error
    text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise UserError(f"{source} is not a text file.")
    guessed = False
    for number, line in enumerate(re.split("\r\n?|\n", text), 1):
        # What a comment says does not matter.
        line = "" if line.isascii() else _STRING_OR_COMMENT.sub(r"\1", line)
        guessed |= not line.isascii()
        if _WESTERN.sub("", line.lower()):
            raise UserError(f"{source} is not in UTF-8. {_readings(data.splitlines()[number - 1], number)}")
    if guessed:
        warnings.warn(f"{source} is not in UTF-8, and was read in the encoding Windows-1252.", stacklevel=2)
    return text


def _unicode_encoding(data: bytes) -> str:
    """By the byte-order mark, or else by where the zeros of the first character lie."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0\0\0" in data[:4]:
        return "utf-32-be" if data[0] == 0 else "utf-32-le"
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _readings(line: bytes, number: int) -> str:
    word = next(word for word in re.split(rb"""[\s"',:=]""", line) if not word.isascii())[:24]
    readings = {name: word.decode(codec, errors="replace") for name, codec in _CODE_PAGES.items()}
    shown = ", ".join(f'"{text}" in {name}' for name, text in readings.items() if "\ufffd" not in text)
    return f"Its encoding cannot be told for sure{f': line {number} has {shown}' if shown else ''}. Save it as UTF-8."
