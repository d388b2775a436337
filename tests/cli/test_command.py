"""`perishopt solve`, `evaluate`, `list` and `show`."""

import json
import logging
import math

import pytest

import perishopt
from perishopt.instances import library


def test_solve_prints_what_a_person_needs(command):
    ran = command("solve", "capacity-binds", "--no-screen")
    assert (ran.code, ran.err) == (0, "")
    text = " ".join(ran.out.split())
    for expected in (
        "capacity-binds: optimal, cost per unit time 21017.39",
        "Order 819.759 units every 0.409978.",
        "holding 112",
        "infeasible - decay onset < stockout < cycle end",
        "capacity binds, shadow price 0.5578",
        "independent integration agrees",
    ):
        assert expected in text
    assert "Ipopt" not in text


def test_json_is_one_object_for_one_instance_and_a_list_for_several(command):
    assert json.loads(command("solve", "eoq", "--json").out) == perishopt.solve("eoq").to_dict()
    several = json.loads(command("solve", "eoq", "epq", "--set", "costs.order=32", "--json").out)
    assert [(result["name"], result["objective"]) for result in several] == [
        ("eoq", pytest.approx(math.sqrt(2 * 32 * 1300 * 0.225))),
        ("epq", pytest.approx(math.sqrt(2 * 32 * 1300 * 0.225 * 400 / 1700))),
    ]


@pytest.mark.parametrize(("flag", "chatter"), [("--screen", "finished by Ipopt"), ("--no-screen", "iterations")])
def test_solver_chatter_goes_to_standard_error_on_request(command, monkeypatch, flag, chatter):
    logger = logging.getLogger("perishopt")
    monkeypatch.setattr(logger, "handlers", [])
    ran = command("solve", "eoq", "--json", "--verbose", flag)
    logger.setLevel(logging.NOTSET)
    assert json.loads(ran.out)["status"] == "optimal" and chatter in ran.err


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ("log-gamma-ramp --set limits.fill_rate=0.99 --set limits.capacity=5", "infeasible"),
        ("weibull3-b --set costs.lost_sale=1 --set costs.backorder=0.5", "unbounded"),
        ("eoq --time-limit 0", "failed"),
    ],
)
def test_no_optimum_exits_1_with_the_reason(command, arguments, status):
    data, text = command("solve", *arguments.split(), "--json"), command("solve", *arguments.split())
    result = json.loads(data.out)
    assert (data.code, text.code, result["status"], result["objective"]) == (1, 1, status, None)
    assert f": {status}" in text.out and result["message"] in text.out


def test_one_instance_without_an_optimum_does_not_stop_the_rest(command):
    ran = command("solve", "eoq", "credit-eoq", "--set", "costs.holding=0", "--json")
    assert (ran.code, [result["status"] for result in json.loads(ran.out)]) == (1, ["unbounded", "optimal"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve eoq --set costs.holdng=1", "Did you mean 'holding'"),
        ("solve eoq --set costs.holding=high", "costs.holding: 'high' is not a number"),
        ("solve eoq --set costs.holding=nan", "costs.holding: must be a finite number"),
        ("solve eoq --set costs.holding=-1", "costs.holding: must be 0 or more"),
        ("solve epq --set production.rate=1300", "production.rate: 1300 is no faster than demand"),
        ("solve credit-eoq --set price=none", "Set price.value"),
        ("solve eoq broken.toml --json", "broken.toml: is not valid TOML"),
        ("solve eoq gone.toml", "gone.toml: no such file"),
        ("solve eoq --starts 0", "starts: must be"),
        ("solve", "Missing argument"),
        ("show evrything", "Did you mean 'everything'"),
        ("evaluate eoq 0.3", "expected key=value"),
        ("evaluate eoq cycle_lenght=0.3", "Did you mean 'cycle_length'"),
    ],
)
def test_bad_input_exits_2_before_anything_is_printed(command, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broken.toml").write_text("[demand\n")
    ran = command(*arguments.split())
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err and "Traceback" not in ran.err


def test_evaluate_prices_a_policy_and_names_what_it_breaks(command):
    ran = command("evaluate", "eoq", "cycle_length=0.25", "--set", "limits.capacity=300")
    assert ran.code == 0
    assert "not feasible, cost per unit time 68.5625" in ran.out
    assert "limits.capacity is 300, but the policy has 325." in ran.out
    data = json.loads(
        command("evaluate", "two-warehouse-b", "stockout=1", "cycle_length=1", "storage=own", "--json").out
    )
    assert (data["feasible"], list(data["violations"])) == (False, ["own_capacity"])


def test_list_names_every_bundled_instance(command):
    assert {line.split()[0] for line in command("list").out.splitlines() if line} >= set(library.names())
    assert {row["name"] for row in json.loads(command("list", "--json").out)} >= set(library.names())


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_show_prints_a_file_to_start_from(command, flags, tmp_path):
    (tmp_path / "mine").write_text(command("show", "everything", "--set", "costs.order=7", *flags).out)
    assert perishopt.load(tmp_path / "mine") == perishopt.load("everything").with_values({"costs.order": 7})


def test_a_name_reaches_the_terminal_as_plain_text(command):
    ran = command("solve", "eoq", "--set", "name=[bold]milk[/bold]\x1b[2J")
    assert ran.out.startswith("[bold]milk[/bold]") and "\x1b" not in ran.out


def test_a_warning_goes_to_standard_error(command):
    ran = command("show", "weibull3-a", "--set", "decay.onset=0", "--json")
    assert json.loads(ran.out)["decay"]["onset"] == 0
    assert ran.err.startswith("warning: weibull3-a: decay.onset")


def test_version(command):
    assert command("--version").out == f"perishopt {perishopt.__version__}\n"
