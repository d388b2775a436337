"""The three ways in which options reach an executable: `ipopt.opt`, the environment and the command line.

Ipopt lets its options file override the other two. So our file leaves out whatever the user has set.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from perishopt.solvers.backends.configured import Options, Setting, setting_of
from perishopt.solvers.backends.locate import version_of
from perishopt.solvers.local.ipopt import IPOPT_OPTIONS
from perishopt.solvers.local.ipopt_options import SYNONYMS

FILE_NAME = "ipopt.opt"
_FOR_THE_FILE = "OF_"  # Pyomo's mark for an option that an older Ipopt takes only from its file
_SETTING = re.compile(r"""([A-Za-z_][^\s=]*)(?:\s*=\s*|\s+(?![^\s=]+\s*=))("[^"]*"|'[^']*'|\S+)""")


@dataclass(frozen=True)
class ProgramOptions:
    """The options of an executable, by the way that each takes."""

    file: Options
    environment: Options
    command_line: Options

    @property
    def merged(self) -> Options:
        return {**self.file, **self.environment, **self.command_line}

    @property
    def arguments(self) -> list[str]:
        return [f"{name}={_as_word(setting)}" for name, setting in self.command_line.items()]


def program_options(program: Path, given: Options) -> ProgramOptions:
    """Our defaults for Ipopt and its relatives, under the user's options and those in the environment."""
    environment = _from_environment(program)
    for_file = {name.removeprefix(_FOR_THE_FILE): given[name] for name in given if name.startswith(_FOR_THE_FILE)}
    command_line = {name: given[name] for name in given if not name.startswith(_FOR_THE_FILE)}
    taken = {SYNONYMS.get(name, name) for name in (*environment, *command_line)}
    defaults = {name: setting for name, setting in IPOPT_OPTIONS.items() if name not in taken}
    return ProgramOptions(defaults | for_file, environment, command_line)


def file_text(options: Options) -> str:
    """The content of `ipopt.opt`."""
    return "".join(f"{name} {_as_word(setting)}\n" for name, setting in options.items())


def _as_word(setting: object) -> str:
    text = str(setting).lower() if isinstance(setting, bool) else str(setting)
    return f'"{text}"' if " " in text or not text else text


def _from_environment(program: Path) -> dict[str, Setting]:
    """The settings in AMPL's variable `<solver>_options`.

    A program goes by the name of its file, or by the one built into it, which its version starts with.
    """
    names = [program.stem]
    present = {name.lower().removesuffix("_options") for name in os.environ if name.lower().endswith("_options")}
    if present - set(names):  # only then is the version worth a run of the program
        version = version_of(program)
        names.append("ipopt" if version == "unknown" else version.split()[0].lower())
    text = " ".join(os.environ.get(f"{name}_options", "") for name in names)
    return {name: setting_of(word.strip("\"'")) for name, word in _SETTING.findall(text)}
