"""Read a user's file as text, and write one without ever leaving half of it."""

import codecs
import os
import re
import secrets
import shutil
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from perishopt.instances.errors import InstanceError, InstanceWarning, brief

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ("cp1251", "cp932", "cp949", "gbk", "cp950", "cp1253", "cp1255", "cp1256", "cp874")
# The detector needs more text than a column of names has. These are rare in a page's own language, and common
# where it misreads another: half-width kana, hanja, and a capital inside a word.
_MISFITS = {"cp932": "[\\uff61-\\uff9f]", "cp949": "[\\u4e00-\\u9fff]", "cp1251": "[а-я][А-Я]"}
# What Central European letters turn into when they are read as Western ones.
_NOT_WESTERN = re.compile(r"[a-z][£¥³¹¼¾¿][a-z]|[£¥¯¼][a-zó]{2}|[a-z]{2}[¹¾¿Ÿ]|\ufffd")


def read_bytes(path: Path, largest: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(largest + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InstanceError(f"{path}: cannot be read ({reason}). Check the path.") from None
    if len(content) > largest:
        raise InstanceError(f"{path}: is larger than the limit of {largest // 2**20} MiB. Is it the right file?")
    return content


def decode(content: bytes, source: str, encoding: str | None = None, advice: str = "Save it as UTF-8.") -> str:
    """The text of a file. A byte-order mark outranks `encoding`.

    Keys and numbers are the same in every code page, so an unknown one is only worth a warning.
    """
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    try:
        return content.decode(known or "utf-8")
    except (LookupError, TypeError):
        raise InstanceError(f"encoding: {brief(encoding)} is not known. Use a name such as cp1252.") from None
    except ValueError:
        if known not in (None, "utf-8-sig"):
            raise InstanceError(f"{source}: is not valid text in the encoding {brief(known)}. {advice}") from None
    lenient = content.decode("utf-8-sig", "surrogateescape")
    strays = len(lenient) - len(content.decode("utf-8-sig", "ignore"))
    if marked or len(lenient) - len(lenient.encode("ascii", "ignore")) >= 2 * strays:
        page = "cp1252"  # UTF-8, but for a few letters that another program added
        text = lenient.translate({0xDC00 + byte: bytes([byte]).decode(page, "replace") for byte in range(128, 256)})
        example = re.search(r"\w{0,20}[\udc80-\udcff]", lenient)
    else:
        page = _code_page(content)
        text = content.decode(page, "replace")
        example = re.search(r"\w{0,20}[^\x00-\x7f]", text)
    word = text[example.start() : example.end() + 10].splitlines()[0] if example else ""
    message = f"{source}: is not UTF-8, so it is read as {page}, giving {word!r}. Is that wrong? {advice}"
    warnings.warn(message, InstanceWarning, stacklevel=4)
    return text


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every second byte of digits, separators and keys is zero."""
    even, odd = content[::2].count(0), content[1::2].count(0)
    if abs(even - odd) > len(content) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(content: bytes) -> str:
    """The likeliest Windows code page. Short names cannot tell the Latin ones apart, so Western comes first."""
    words = b" ".join(word for word in re.split(rb"[\x00-\x40]+", content[: 2**20]) if not word.isascii())[:4000]
    if sum(byte > 127 for byte in words) < 0.5 * len(words) or not re.search(rb"[\x80-\xff]{3}", words):
        return "cp1250" if _NOT_WESTERN.search(words.decode("cp1252", "replace")) else "cp1252"
    from charset_normalizer import from_bytes

    def doubt(match: Any) -> tuple[bool, float, float, int]:
        misfit = re.search(_MISFITS.get(match.encoding, "\ufffd"), str(match)) is not None
        return misfit, round(match.chaos, 1), -match.coherence, _OTHER_SCRIPTS.index(match.encoding)

    matches = list(from_bytes(words, cp_isolation=list(_OTHER_SCRIPTS), threshold=1.0))
    return min(matches, key=doubt).encoding if matches else "cp1252"


def check_output(path: str | os.PathLike[str], inputs: Iterable[object] = (), suffixes: Sequence[str] = ()) -> None:
    """Refuse, before any long work, a path that cannot be written or that is one of the `inputs`."""
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise InstanceError(f"{path}: the ending gives the format. Use {' or '.join(suffixes)}.")
    if "\0" in os.fspath(path) or (os.path.exists(path) and not os.path.isfile(path)):
        raise InstanceError(f"{path}: is a folder or a device. Give the name of a file.")
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise InstanceError(f"{path}: its folder does not exist. Make it, or choose another path.")
    if not os.access(folder, os.W_OK) or (os.path.exists(path) and not os.access(path, os.W_OK)):
        raise InstanceError(f"{path}: cannot be written (permission denied). Choose another path.")
    files = [source for source in inputs if isinstance(source, str | os.PathLike) and os.path.exists(source)]
    if os.path.exists(path) and any(os.path.samefile(path, source) for source in files):
        raise InstanceError(f"{path}: is an input, and would be overwritten. Choose another path.")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place only if the block succeeds."""
    check_output(path)
    target = Path(os.path.realpath(path))  # a link stays a link
    scratch = target.parent / f".{secrets.token_hex(4)}{target.suffix}"
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise InstanceError(f"{path}: cannot be written ({error.strerror}). Choose another path.") from None
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()
