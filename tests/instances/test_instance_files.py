import json
import os

import pytest

from perishopt import InstanceError, InstanceWarning, load
from perishopt.instances.files.text import check_output, replacing

TOML = 'name = "Crème"\n[demand]\nrate = 2\n[decay]\nkind = "log_gamma"\nscale = 0.1\nshape = 1\n[costs]\norder = 10\n'
DATA = {
    "name": "Crème",
    "demand": {"kind": "constant", "rate": 2},
    "decay": {"kind": "log_gamma", "scale": 0.1, "shape": 1},
    "costs": {"order": 10},
}
TYPED = {
    "clean": lambda text: text.encode(),
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "capitals": lambda text: text.replace("demand", "Demand").replace("order", "ORDER").encode(),
    "keyword": lambda text: text.replace("log_gamma", " Log-Gamma ").encode(),
    "fence": lambda text: f"```text\n{text}\n```\n".encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
}


@pytest.mark.parametrize("form", TYPED)
@pytest.mark.parametrize(("name", "text"), [("a.toml", TOML), ("a.json", json.dumps(DATA, ensure_ascii=False))])
def test_an_ordinary_file_loads_as_the_clean_one(tmp_path, name, text, form):
    (tmp_path / name).write_bytes(TYPED[form](text))
    assert load(tmp_path / name).to_dict() == DATA


def test_a_code_page_loads_with_a_warning(tmp_path):
    (tmp_path / "a.toml").write_bytes(TOML.encode("cp1252"))
    with pytest.warns(InstanceWarning, match="read as cp1252"):
        assert load(tmp_path / "a.toml").to_dict() == DATA


@pytest.mark.parametrize(
    ("text", "message"),
    [(" \n", "is empty"), (TOML + "Order = 5", "costs.order: is given twice"), ('{"a":' * 99 + "1" + "}" * 99, "deep")],
    ids=["empty", "twice", "deep"],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text, "utf-8")
    with pytest.raises(InstanceError, match=message):
        load(tmp_path / "a.toml")


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "plan.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("plan.csv", "old")]


@pytest.mark.skipif(os.name != "posix", reason="uses links and modes")
def test_links_and_permissions_survive_and_an_input_is_known_by_any_name(tmp_path):
    (real := tmp_path / "real.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to(real)
    with replacing(link) as scratch:
        scratch.write_text("new")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (True, "new", 0o600)
    with pytest.raises(InstanceError, match="is an input"):
        check_output(link, [None, "eoq", real])
