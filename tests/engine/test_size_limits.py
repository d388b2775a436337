"""Files that are too large or too deep are refused within a cap on memory and CPU time."""

import subprocess
import sys

import pytest

import perishopt

SMALL = "[demand]\nrate = 1\n[costs]\norder = 1\n"
ROOM = 2**20 - 100
FILES = {
    "large.toml": (SMALL + "#" * 2**20, "limit of 1 MiB"),
    "arrays.toml": ("a = " + "[" * ROOM, "nested too deeply"),
    "tables.toml": ("a = " + "{a=" * (ROOM // 3), "nested too deeply"),
    "dotted.toml": ("a" + ".a" * (ROOM // 2) + " = 1", "nested too deeply"),
    "quoted.toml": ('"=#"' + ".a" * (ROOM // 2) + " = 1", "nested too deeply"),
    "header.toml": ("[a" + ".a" * (ROOM // 2) + "]", "nested too deeply"),
    "objects.json": ('{"a":' * (ROOM // 5), "nested too deeply"),
    "digits.toml": (SMALL + "holding = 0x" + "f" * ROOM, "must be a finite number"),
    "keys.toml": (SMALL + "".join(f"k{number} = 1\n" for number in range(5000)), "is not a known key"),
}
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29))
resource.setrlimit(resource.RLIMIT_CPU, (6, 6))
import perishopt
for path in sys.argv[1:]:
    try:
        perishopt.load(path)
    except perishopt.InstanceError as error:
        print(len(str(error)) < 10_000 and str(error).splitlines()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_oversized_files_are_refused_under_a_cap(tmp_path):
    for name, (text, _) in FILES.items():
        (tmp_path / name).write_text(text)
    ran = subprocess.run([sys.executable, "-c", CAPPED, *FILES], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr[-500:]
    for line, (name, (_, message)) in zip(ran.stdout.splitlines(), FILES.items(), strict=True):
        assert line.startswith(name) and message in line


def test_a_long_description_is_not_mistaken_for_a_deep_key(tmp_path):
    prose = "Lot 1.5 is cold, i.e. 4.0 C. " * 40
    (tmp_path / "long.toml").write_text(f'description = """\n{prose}"""\n{SMALL}')
    assert perishopt.load(tmp_path / "long.toml").description == prose
