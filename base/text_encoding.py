"""Turns the bytes of a text file into text."""

import codecs
import re

from ismcmc.base.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")
_SAMPLE_SIZE = 4096  # the start of a file that is examined for UTF-16 and for control characters; a round figure


def decode_text(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Return a file's bytes as text, or raise an `InputError` that calls the file `name`.

    The encoding is that of the byte-order mark if there is one, and else `encoding`. With neither, it is UTF-16 if the
    bytes look like it, UTF-8 if they are valid as that, and otherwise Windows-1252.
    """
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw[:_SAMPLE_SIZE])
    if known is None:
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    else:
        try:
            text = raw.decode(known)
        except LookupError:
            raise InputError(f"{name}: {known!r} is not a known encoding. Correct data.encoding.") from None
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            advice = "Correct data.encoding, or save" if known == encoding else "Save"
            raise InputError(f"{name}, line {line}: this is not {known} text. {advice} it as UTF-8.") from None
    if "\0" in text or _CONTROL_CHARACTER.search(text, 0, _SAMPLE_SIZE):
        raise InputError(f"{name} holds binary data, not text. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z


def _unmarked_utf16(sample: bytes) -> str | None:
    """Return the codec of UTF-16 text that has no byte-order mark, or None if the sample does not look like it.

    Latin text in UTF-16 has a zero in every other byte. So we ask for zeros in more than half of the bytes at one
    parity, and in at most a tenth of those at the other.
    """
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if max(even_zeros, odd_zeros) <= len(sample) / 4 or min(even_zeros, odd_zeros) > len(sample) / 20:
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
