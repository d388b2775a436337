"""Find solver executables, and ask them for their versions."""

import os
import re
import shutil
import subprocess
import sysconfig
from importlib.util import find_spec
from pathlib import Path

_SECONDS_FOR_VERSION = 20


def idaes_folder() -> Path:
    """Where `idaes get-extensions` puts its executables, as in IDAES's `config.get_data_directory`."""
    if "IDAES_DATA" in os.environ:
        return Path(os.environ["IDAES_DATA"], "bin").absolute()
    if os.name == "nt":
        return Path(os.environ.get("LOCALAPPDATA", ""), "idaes", "bin").absolute()
    return Path(os.path.expanduser("~"), ".idaes", "bin").absolute()


def idaes_ipopt() -> Path | None:
    """The `ipopt` executable. IDAES's own comes first, as it does in IDAES."""
    return find_executable(str(idaes_folder() / "ipopt")) or find_executable("ipopt")


def find_executable(name: str) -> Path | None:
    """A path, or a name on PATH, beside this Python's scripts or in IDAES's folder."""
    scripts = sysconfig.get_path("scripts")
    folders = os.pathsep.join([os.environ.get("PATH", os.defpath), scripts, str(idaes_folder())])
    try:
        found = shutil.which(os.path.expanduser(name), path=folders)
    except ValueError:  # a null character
        return None
    if found is None:
        return None
    if Path(found).resolve().with_suffix("") == Path(scripts).resolve() / "pounce":
        return _pounce_binary() or Path(found).absolute()
    return Path(found).absolute()


def _pounce_binary() -> Path | None:
    """The program behind pounce-solver's launcher, which would import SciPy before every solve."""
    package = find_spec("pounce")
    found = package and package.origin and shutil.which("pounce", path=Path(package.origin).parent / "bin")
    return Path(found) if found else None


def environment_for(executable: Path) -> dict[str, str]:
    """The environment to run a solver in. IDAES keeps the libraries of its executables beside them."""
    environment = dict(os.environ)
    if executable.parent == idaes_folder():
        for name in ("PATH",) if os.name == "nt" else ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
            environment[name] = os.pathsep.join(filter(None, [environment.get(name), str(executable.parent)]))
    return environment


def version_of(executable: Path) -> str:
    """What it answers to AMPL's `-v`, such as `Ipopt 3.13.2`."""
    try:
        answer = subprocess.run(
            [executable, "-v"],
            env=environment_for(executable),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_SECONDS_FOR_VERSION,
        )
    except (OSError, subprocess.TimeoutExpired):
        return "unknown"
    found = re.search(r"^[\w /-]{0,40}?\d+(\.\d+)+", answer.stdout.decode(errors="replace"), re.MULTILINE)
    return found.group().strip() if found and answer.returncode == 0 else "unknown"
