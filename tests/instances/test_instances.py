"""Reading instances: formats, bad input, size limits and dotted keys."""

import copy
import json
import math
import pickle
import tomllib
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import perishopt
from perishopt import InstanceError
from perishopt.instances import consistency, library
from perishopt.instances.files.loading import to_toml
from perishopt.instances.generator import generate, generate_formulas
from perishopt.instances.keys import all_keys, parse_settings

PLAIN = 'name = "Crème fraîche"\n[demand]\nrate = 1300\n[costs]\norder = 8\nholding = 0.225\n'
FUZZ = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def plain(**tables):
    return tomllib.loads(PLAIN) | tables


def test_a_name_a_path_and_a_dict_give_the_same_instance():
    path = library.FOLDER / "everything.toml"
    instance = perishopt.load("everything")
    assert (
        perishopt.load(path) == perishopt.load(str(path)) == perishopt.load(tomllib.loads(path.read_text())) == instance
    )
    assert perishopt.load(instance) is instance


def test_a_random_model_with_too_many_cases_is_drawn_again(monkeypatch):
    refusals, check = [ValueError("extra_costs: make too many cases.")], consistency._check_cases

    def refusing_once(instance):
        if refusals:
            raise refusals.pop()
        check(instance)

    monkeypatch.setattr(consistency, "_check_cases", refusing_once)
    assert generate_formulas(4).name == "formulas-0-4" and not refusals


def test_an_instance_survives_saving_and_loading(tmp_path):
    for instance in [*map(perishopt.load, library.names()), *map(generate, range(40))]:
        (tmp_path / "saved.toml").write_text(to_toml(instance), encoding="utf-8")
        (tmp_path / "saved.json").write_text(json.dumps(instance.to_dict()))
        assert perishopt.load(tmp_path / "saved.toml") == perishopt.load(tmp_path / "saved.json") == instance
        assert pickle.loads(pickle.dumps(instance)) == instance


def test_an_instance_is_immutable_and_leaves_its_source_alone():
    data = plain()
    before, instance = copy.deepcopy(data), perishopt.load(data)
    with pytest.raises(ValueError, match="frozen"):
        instance.costs.order = 1
    assert instance.with_values({"costs.order": 9}).costs.order == 9
    instance.to_dict()["costs"]["order"] = 10
    assert data == before and instance.costs.order == 8
    assert hash(instance) == hash(perishopt.load(data))


def test_defaults(tmp_path):
    (tmp_path / "milk.toml").write_text("[demand]\nrate = 1\n[costs]\n[decay]\nrate = 1\n[shortage]\n")
    instance = perishopt.load(tmp_path / "milk.toml")
    assert (instance.name, instance.objective, instance.costs.order) == ("milk", "cost", 0)
    assert (instance.demand.kind, instance.decay.kind, instance.shortage.kind) == ("constant", "constant", "full")


@pytest.mark.parametrize("number", [8, np.int64(8), np.float32(8), Decimal("8")], ids=repr)
def test_any_kind_of_number(number):
    assert perishopt.load(plain(costs={"order": number, "holding": 0.225})) == perishopt.load(plain())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("text", [PLAIN, json.dumps(plain(), indent=1, ensure_ascii=False)], ids=["toml", "json"])
def test_files_as_editors_save_them(text, encoding, newline, tmp_path):
    (tmp_path / "item.txt").write_bytes(text.replace("\n", newline).encode(encoding))
    assert perishopt.load(tmp_path / "item.txt") == perishopt.load(plain())


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"demnd": {}}, "demnd: .*Did you mean 'demand'"),
        ({"costs": {"holdng": 1}}, "costs.holdng: .*Did you mean 'holding'"),
        ({"costs": {"Order": 1}}, "costs.Order: .*Did you mean 'order'"),
        ({"backorder": 1}, "backorder: .*Did you mean costs.backorder"),
        ({"costs.holding": 1}, r"costs.holding: .*inside the table \[costs\]"),
        ({"rented": {"own_capacity": 1, "decay": {"rat": 1}}}, "rented.decay.rat: .*Did you mean 'rate'"),
        ({"decay": {"kind": "weibul"}}, "decay.kind: .*Did you mean 'weibull'"),
        ({"decay": {"scale": 1, "shape": 2}}, "decay.scale: .*set `kind` to weibull"),
        ({"decay": {"kind": "weibull", "scale": 1}}, "decay.shape: is missing"),
        ({"objective": "proft"}, "objective: .*Did you mean 'profit'"),
        ({"costs": {"order": "8 euros"}}, "costs.order: .*needs an operator"),
        ({"costs": {"order": True}}, "costs.order: must be a number"),
        ({"costs": {"order": [8]}}, "costs.order: must be a number"),
        ({"decay": 0.1}, "decay: must be a table"),
        ({"description": 7}, "description: must be text"),
        ({"costs": {"order": math.nan}}, "costs.order: must be a finite number"),
        ({"costs": {"order": math.inf}}, "costs.order: must be a finite number"),
        ({"costs": {"order": 10**400}}, "costs.order: must be a finite number"),
        ({"costs": {"order": 1e-40}}, "costs.order: .*too small"),
        ({"costs": {"holding": -1}}, r"costs.holding: must be 0 or more, not -1\."),
        ({"limits": {"fill_rate": 95}}, "limits.fill_rate: .*Write 95% as 0.95"),
        ({"demand": {"kind": "linear", "rate": 0, "slope": -1}}, "demand.rate: .*does not rise"),
        ({"decay": {"kind": "weibull", "scale": 1, "shape": 1.5, "location": 1, "onset": 0}}, "decay: .*whole-number"),
        ({"production": {"rate": 1300}}, "production.rate: .*no faster than demand. Use a rate above 1300"),
        ({"production": {"multiple": 1}}, "production.multiple: .*above 1"),
        ({"production": {"multiple": 2, "rate": 3000}}, "production: give exactly one"),
        ({"production": {"multiple": 2}, "rented": {"own_capacity": 1}}, r"production: .*\[rented\]"),
        ({"credit": {"period": 1}}, "credit: needs a selling price. Set price.value"),
        ({"objective": "profit"}, "objective: needs a selling price"),
        (
            {"demand": {"kind": "price", "rate": 9, "price_slope": 1}, "price": {"value": 9}},
            "price.value: nothing sells",
        ),
        ({"price": {"min": 3, "max": 2}}, "price.min: 3 is above price.max"),
        ({"horizon": {"length": 365, "inflation": 5}}, "horizon.inflation: .*0.05 for 5%"),
        ({"fix": {"cycles": 2}}, r"fix.cycles: .*only with \[horizon\]"),
        ({"fix": {"cycles": 2.5}, "horizon": {"length": 1}}, "fix.cycles: must be a whole number"),
        ({"fix": {"stockout": 0}}, "fix.stockout: .*no length"),
    ],
)
def test_bad_input_names_the_key_and_the_fix(tables, message):
    with pytest.raises(InstanceError, match=f"^Crème fraîche: {message}"):
        perishopt.load(plain(**tables))


def test_every_bad_key_is_reported_at_once_with_the_file(tmp_path):
    (tmp_path / "bad.toml").write_text("[demand]\nrate = -1\n[costs]\nordr = 8\nholding = nan\n")
    with pytest.raises(ValueError) as raised:
        perishopt.load(tmp_path / "bad.toml")
    lines = [line.split(": ")[:2] for line in str(raised.value).splitlines()]
    assert sorted(lines) == [
        [str(tmp_path / "bad.toml"), key] for key in ("costs.holding", "costs.ordr", "demand.rate")
    ]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", "[demand]\nrate = 1,5\n", "not valid TOML.*line 2"),
        ("a.toml", "[costs]\norder = 1\norder = 2\n", "not valid TOML"),
        ("a.toml", "[costs]", "demand: is missing"),
        ("a.json", '{"demand": ', "not valid JSON"),
        ("a.json", '{"costs": {}, "costs": {}}', "'costs' appears twice"),
        ("a.json", "[1]", "expected tables"),
        ("a.json", '{"demand": {"rate": NaN}, "costs": {}}', "demand.rate: must be a finite number"),
    ],
)
def test_broken_files(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InstanceError, match=f"{name}: .*{message}"):
        perishopt.load(tmp_path / name)


def test_a_source_that_is_not_there(tmp_path):
    for source, message in (
        ("weibul3-a", "Did you mean 'weibull3-a'"),
        (tmp_path / "gone.toml", "gone.toml: no such file"),
        (tmp_path, "cannot be read"),
        (None, "Expected an instance"),
    ):
        with pytest.raises(InstanceError, match=message):
            perishopt.load(source)


def test_a_negative_hazard_is_allowed_with_a_warning():
    with pytest.warns(perishopt.InstanceWarning, match="decay.onset: the hazard is negative"):
        perishopt.load("weibull3-a").with_values({"decay.onset": 0})


def test_settings_add_change_and_remove():
    words = ["decay=none", "decay.kind=constant", "decay.rate = 1e-1", "shortage.kind=full", "name='a=b'"]
    data = (
        perishopt.load("weibull3-a").with_values(parse_settings([*words, "costs.order=1", "costs.order=2"])).to_dict()
    )
    assert (data["decay"], data["shortage"]) == ({"kind": "constant", "rate": 0.1}, {"kind": "full"})
    assert (data["name"], data["costs"]["order"]) == ("a=b", 2)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("costs.holding", "expected key=value"),
        ("costs.holding=1,5", "is not a number"),
        ("cost.holding=1", "Did you mean 'costs.holding'"),
        ("costs.holdng=none", "Did you mean 'costs.holding'"),
        ("shortage.kind=none", "shortage=none"),
    ],
)
def test_bad_settings(word, message):
    with pytest.raises(InstanceError, match=message):
        perishopt.load("eoq-backorders").with_values(parse_settings([word]))


KEYS = sorted({part for key in all_keys() for part in (key, key.rpartition(".")[0])})
WORDS = ["none", "weibull", "price", "linear", "quadratic", "both", "profit", "0", "1", "-1", "1e30", "1e-30", "'", ""]
KEY = st.sampled_from(KEYS) | st.builds("{}.{}".format, st.sampled_from(KEYS), st.text(max_size=4))
VALUE = st.sampled_from(WORDS) | st.floats().map(repr) | st.text(max_size=6)
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(WORDS),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["kind", "rate", "decay", 1]), inner),
    max_leaves=3,
)
BASE = st.sampled_from([perishopt.load(name) for name in ("eoq", "everything", "epq-ramp", "trade-credit-a")])


def loads_whole_or_is_refused(load):
    try:
        instance = load()
    except InstanceError as error:
        assert str(error).strip()
    else:
        assert perishopt.load(tomllib.loads(to_toml(instance))) == instance


@pytest.mark.filterwarnings("ignore::perishopt.InstanceWarning")
class TestFuzz:
    @FUZZ
    @given(BASE, st.lists(st.builds("{}={}".format, KEY, VALUE) | st.text(max_size=9), min_size=1, max_size=3))
    def test_settings(self, instance, words):
        loads_whole_or_is_refused(lambda: instance.with_values(parse_settings(words)))

    @FUZZ
    @given(BASE, st.dictionaries(KEY, ANYTHING, min_size=1, max_size=2))
    def test_values(self, instance, values):
        loads_whole_or_is_refused(lambda: instance.with_values(values))

    @FUZZ
    @given(st.integers(0, len(PLAIN)), st.integers(0, 5), st.binary(max_size=4))
    def test_damaged_files(self, tmp_path_factory, place, cut, noise):
        path = Path(tmp_path_factory.getbasetemp(), "damaged.toml")
        path.write_bytes(PLAIN.encode()[:place] + noise + PLAIN.encode()[place + cut :])
        loads_whole_or_is_refused(lambda: perishopt.load(path))
