"""A checkout in which git has written each symbolic link as a text file, as it does on Windows."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).parents[2]
AT_THE_ROOT = ("instances", "formulations", "solvers")


def test_a_checkout_without_symbolic_links_imports(tmp_path):
    for name in ("perishopt", *AT_THE_ROOT):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__", *AT_THE_ROOT))
    for name in AT_THE_ROOT:
        (tmp_path / "perishopt" / name).write_text(f"../{name}")
    # -S leaves out the import hook of an editable install, which would find the real checkout.
    code = (
        f"import sys; sys.path.append({sysconfig.get_path('purelib')!r}); import perishopt; perishopt.load('eoq')\n"
        f"for name in {AT_THE_ROOT}: print(__import__('perishopt.' + name, fromlist=['']).__file__)"
    )
    ran = subprocess.run([sys.executable, "-ES", "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert ran.stdout.splitlines() == [str(tmp_path / name / "__init__.py") for name in AT_THE_ROOT], ran.stderr
