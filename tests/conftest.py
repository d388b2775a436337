import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from perishopt.cli import main

pytest_plugins = ["nudging"]
pytest.register_assert_rewrite("manual_examples")


@pytest.fixture(scope="session")
def reference():
    """Optima of the bundled instances from a separate implementation (Gauss quadrature, direct search)."""
    return json.loads((Path(__file__).parent / "data" / "reference_optima.json").read_text())


@pytest.fixture
def command(capfd):
    """Run `perishopt` in this process. Returns its exit code, output and errors."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=out, err=err)

    return run


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def needs():
    """Skip a test that lacks an optional tool; in CI, which installs them all, fail it."""

    def check(present, what):
        if not present:
            (pytest.fail if os.environ.get("PERISHOPT_REQUIRE_ALL") else pytest.skip)(f"{what} is not installed")

    return check
