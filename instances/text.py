"""Read a user's file as text, and write one without ever leaving half of it."""

import codecs
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from perishopt.instances.errors import InstanceError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def decode_unicode(content: bytes) -> str | None:
    """The text of a file in UTF-8, UTF-16 or UTF-32; None if it is in none of them."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content:
        # UTF-16 without a mark: ASCII characters leave every second byte zero.
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return None


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place only if the block succeeds."""
    target = Path(path)
    scratch = target.parent / f".{secrets.token_hex(4)}.{target.name}"
    try:
        yield scratch
        os.replace(scratch, target)
    except OSError as error:
        raise InstanceError(f"{target}: cannot be written ({error.strerror}). Choose another path.") from None
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()
