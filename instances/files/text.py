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

from perishopt.instances.errors import InstanceError, InstanceWarning, brief

_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# Those that spreadsheets save in. Thai is left to --encoding, since it wins wherever a price has £ or €.
_CODE_PAGES = (*(f"cp{page}" for page in (1250, 1251, 1252, 1253, 1254, 1255, 1256, 932, 949, 950)), "gb18030")
_NOT_ASCII = re.compile(rb"(?<![@-\xff])[@-\x7f]*+[\x80-\xff][@-\xff]*")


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
    """The text of a file. A byte-order mark outranks `encoding`, and a code page that is detected gets a warning."""
    name = None if content.startswith(_MARKS) else encoding
    if detected := name is None:
        import chardet

        # Rows of digits and repeated names drown the few words that tell a code page. UTF-16 has to stay whole.
        is_whole = content.isascii() or b"\0" in content
        sample = content if is_whole else b"\n".join(dict.fromkeys(word[0] for word in _NOT_ASCII.finditer(content)))
        found = chardet.detect(sample, max_bytes=len(sample) + 1, include_encodings=_UNICODE + _CODE_PAGES)
        name = codecs.lookup(found["encoding"] or "utf-8").name
    try:
        text = content.decode(str(name))
    except (LookupError, TypeError):
        raise InstanceError(f"encoding: {brief(encoding)} is not known. Use a name such as cp1252.") from None
    except ValueError:
        raise InstanceError(f"{source}: is not valid text in the encoding {brief(name)}. {advice}") from None
    if detected and name not in _UNICODE and (letter := re.search(r"[^\x00-\x7f]", text)):
        word = re.search(r"\w*[^\x00-\x7f].*", text[max(0, letter.start() - 20) : letter.end() + 10])
        message = f"{source}: is not UTF-8, so it is read as {name}, giving {word and word[0].strip()!r}."
        warnings.warn(f"{message} Is that wrong? {advice}", InstanceWarning, stacklevel=4)
    return text


def make_folder(folder: Path, option: str) -> None:
    """Make a folder for output, with its parents, unless it exists. `option` is what named it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InstanceError(f"{folder}: cannot be used as a folder ({reason}). Choose another {option}.") from None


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
