"""Text, in whichever encoding and with whichever line ends it was saved."""

import codecs
import json

_WHITESPACE = str.maketrans({"\r": "\n", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""})


def _as_cp1252(error: UnicodeDecodeError) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("as_cp1252", _as_cp1252)  # type: ignore[arg-type]


def decode(content: bytes, errors: str = "as_cp1252") -> str:
    """Decode UTF-8, UTF-16 or UTF-32. By default, bytes that are invalid there are read as Windows-1252."""
    # Statistical detectors will not do: charset-normalizer garbles "∂Ω" in UTF-8, and chardet takes 0.1 s to start.
    return content.decode(json.detect_encoding(content), errors)


def normalize_whitespace(text: str) -> str:
    """Return the text with Unix line ends and plain spaces, and without DOS's end-of-file mark."""
    return text.replace("\r\n", "\n").translate(_WHITESPACE).rstrip("\x1a")
