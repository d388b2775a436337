"""Standard output holds a command's results and nothing else."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="calls the C library")

# A command beside which something prints in each way that solvers do: buffered in C, directly, and by Pyomo's log.
NOISY = """
import ctypes, logging, os, sys
import pyomo.common.log
import perishopt.cli as cli

def noisy_app(make_app=cli.make_app):
    ctypes.CDLL(None).printf(b"from C")
    os.write(1, b"from the descriptor")
    if len(sys.argv) > 1:
        logging.getLogger("pyomo.core").warning("from Pyomo")
    return make_app()

cli.make_app = noisy_app
"""


def run(code, *arguments):
    return subprocess.run([sys.executable, "-c", NOISY + code, *arguments], capture_output=True, text=True, check=True)


def test_json_stays_json_whatever_a_solver_prints():
    ran = run("cli.main()", "list", "--json")
    assert json.loads(ran.stdout)
    assert ran.stderr == "from Pyomo\n"


def test_a_program_that_calls_the_command_gets_its_output_back():
    code = "print('before')\ntry: cli.main(['--version'])\nfinally: print('after', flush=True); os.write(1, b'end')"
    before, version, *rest = run(code).stdout.splitlines()
    assert (before, version.split()[0], rest) == ("before", "perishopt", ["after", "end"])
