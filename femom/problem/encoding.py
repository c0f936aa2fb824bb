"""Text files, in whichever encoding and with whichever line ends they were saved."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes) -> str:
    """Bytes that are in no Unicode encoding become U+FFFD, which is harmless in a comment."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None:
        head = content[:200]
        encoding = (
            "utf-8" if b"\0" not in head else "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        )
    text = content.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    return re.sub("[\u00a0\u202f]", " ", re.sub("[\u200b\ufeff]", "", text)).rstrip("\x1a")
