"""The printed model: every statement in it is true of the simulator's accounts, and users' text stays text."""

import math
import shutil
import subprocess
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
from reference import BUILT_IN, FORMULAS, ORDERING
from scipy.integrate import quad

from perishopt import load, solve
from perishopt.instances.formulas.tree import Arithmetic, name, subtrees
from perishopt.reporting.mathematics.printing import latex_document, page_parts
from perishopt.reporting.mathematics.statements import Model
from perishopt.results import Result

HOSTILE = r"</mtext><script>1</script> \input{x} 5% $ & # ^ ~ _ } &lt;"
LEVELS = {"stock": "stock", "backlog": "backlog", "model.own_stock": "own", "model.rented_stock": "rented"}


class Reader(Arithmetic):
    """The value of a printed expression at a time, with the stock read off a priced policy's trajectory."""

    def __init__(self, model, priced):
        super().__init__(math, min=min, max=max)
        self.path = {column: values.to_numpy() for column, values in priced.trajectory.items()}
        self.numbers = model.data | priced.policy | priced.quantities | {"model.revenue": priced.revenue}
        self.numbers.setdefault("rented_empty", priced.policy["stockout"] * (priced.policy["storage"] == "rented"))
        self.numbers |= {f"cost.{word}": cost for word, cost in priced.costs.items()}
        self.numbers |= {"model.cost": sum(priced.costs.values()), "model.objective": priced.objective}
        defining = (
            statement.relation.operands for part in ("Laws", "Definitions") for statement in model.sections[part]
        )
        self.functions = {left.label: right for left, right in defining if model.written.argument(left.label)}
        self.functions |= {
            left.label: right
            for left, right in (statement.relation.operands for statement in model.sections["Definitions"])
            if left.label not in self.numbers
        }

    def value(self, node, t, **bound):
        operation, (first, *others) = node.operation, node.operands or [None]
        if operation == "name":
            word = node.label
            if word in LEVELS:
                return np.interp(t, self.path["time"], self.path[LEVELS[word]])
            if word in self.functions:
                return self.value(self.functions[word], t)
            return t if word in ("t", "wait") else bound[word] if word in bound else self.numbers[word]
        if operation == "number":
            return node.label
        if operation == "at" and first.label in self.numbers:  # the price at 0 is the decision
            return self.numbers[first.label]
        if operation == "at":
            return self.value(first, self.value(others[0], t))
        if operation == "max" and not others:
            return max(self.value(first, time) for time in self.path["time"])
        if operation == "derivative":
            step = 1e-6 * t
            return (self.value(first, t + step) - self.value(first, t - step)) / (2 * step)
        if operation == "integral":
            start, end = (self.value(edge, t) for edge in others) if others else (0, self.numbers["cycle_length"])
            return quad(lambda time: self.value(first, time), start, max(start, end), epsrel=1e-4, full_output=1)[0]
        if operation == "sum":
            count = round(self.value(others[2], t)) + 1
            return sum(self.value(first, t, **{others[0].label: index}) for index in range(count))
        if operation == "if":
            # An optimum on a threshold may miss it by rounding.
            tied = math.isclose(*(self.value(side, t) for side in first.operands), rel_tol=1e-6)
            return self.value(others[0] if tied or self.value(first, t) else others[1], t)
        return self.apply(operation, [self.value(operand, t, **bound) for operand in node.operands])


def check_statements(priced):
    model = Model(priced.instance)
    reader, times = Reader(model, priced), np.unique(priced.trajectory["time"])
    for heading, statements in model.sections.items():
        for label, relation, during in statements:
            if heading == "Laws" or (label.startswith("if storage") and not label.endswith(priced.policy["storage"])):
                continue
            if {name("model.packs"), name("model.steps")} & set(subtrees(relation)):
                continue
            start, _, end = (reader.value(edge, 0) for edge in during.operands) if during else (0, 0, times[-1])
            inside = times[(start <= times) & (times <= end)]
            if len(inside) < 3:
                continue
            time = inside[len(inside) // 3 :][:2].mean()  # where the slope of a chord is that of the curve
            sides = [reader.value(side, time) for side in relation.operands]
            if relation.operation == "==":
                assert sides[0] == pytest.approx(sides[1], rel=2e-3, abs=1e-5), (heading, label)
            else:
                rising = sides[::-1] if ">" in relation.operation else sides
                assert (np.diff(rising) >= -1e-5 * max(map(abs, sides))).all(), (heading, label)
    assert {f"cost.{word}" for word, cost in priced.costs.items() if cost} <= set(model.names())


@pytest.mark.parametrize("instance", [*BUILT_IN, *FORMULAS, *ORDERING])
def test_what_is_printed_holds_at_the_optimum(instance):
    check_statements(solve(instance))


def hostile():
    changes = {"name": HOSTILE, "description": HOSTILE, "parameters.D": 3, "parameters.θ": 2, "costs.order": "D*θ"}
    data = load("everything").with_values(changes).to_dict()
    data["parameters"][column := f"[{HOSTILE}]"] = 4
    return load(data | {"extra_costs": {HOSTILE: f"2*{column}"}, "constraints": {HOSTILE: "order_quantity <= 1e9"}})


def test_names_stay_text_in_a_page():
    page = fromstring(f"<div>{''.join(page_parts(hostile()))}</div>")
    assert not [element for element in page.iter() if "script" in element.tag]
    texts = {(element.text or "").replace("\N{NO-BREAK SPACE}", " ") for element in page.iter()}
    assert {HOSTILE, f"[{HOSTILE}]"} <= texts


def test_the_users_symbols_come_before_ours():
    document = latex_document(Result(instance=hostile(), status="failed", message=""))
    assert r"K = D \, \theta" in document
    assert r"\text{demand}(t) = 30 \, \mathrm{e}^{4.5 \, \min\left(t, 0.5\right)}" in document
    assert r"-\text{hazard}(t)" in document


def test_what_the_user_has_named_goes_by_that_name():
    tables = {
        "parameters": {"A": 120, "R": 400, "theta": 0.8, "beta": 0.6, "spare": 2},
        "definitions": {"T": "cycle_length", "t1": "stockout", "L": "T", "q": "stock", "X": "spare*integral(q)/T"},
        "demand": {"rate": "R"},
        "decay": {"rate": "theta"},
        "shortage": {"kind": "constant", "fraction": "beta"},
        "costs": {"order": "A", "holding": 1, "backorder": 4},
    }
    document = latex_document(Result(instance=load(tables), status="failed", message=""))
    assert r"Z = \frac{C}{T}" in document
    assert r"q(t) = -\theta \, q(t) - R, \quad 0 \le t \le t_{1}" in document
    assert r"B(t) = \beta \, R, \quad t_{1} \le t \le T" in document
    assert r"X = \frac{\text{spare} \, \int_{0}^{T} q(t) \, \mathrm{d}t}{T}" in document.replace(r"\cdot", r"\,")
    assert "L = T &" in document and "T = T" not in document
    assert r"$A$ & order cost & $120$" in document and "$K$" not in document
    assert r"$t_{1}$ & stockout &" in document
    assert "definitions." not in document and "parameters." not in document


@pytest.mark.slow
def test_the_document_compiles(needs, tmp_path):
    needs(shutil.which("pdflatex"), "pdflatex")
    document = latex_document(Result(instance=hostile(), status="failed", message=HOSTILE))
    (tmp_path / "model.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "model.tex"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL, check=False)
    assert ran.returncode == 0, ran.stdout[-800:]


def test_the_command(command):
    ran = command("show", "weibull3-a", "--math", "--set", "costs.order=240")
    assert ran.code == 0
    assert r"$K$ & order cost & $240$" in ran.out
    assert r"stockout \textless{} cycle end \textless{} decay onset & best & 20814.236" in ran.out
    assert command("show", "eoq", "--math", "--json").code == command("show", "three-items", "--math").code == 2


def test_on_a_calendar_decay_runs_on_the_age_and_demand_on_the_time():
    tables = {
        "demand": {"kind": "linear", "rate": 5, "slope": 9},
        "decay": {"kind": "weibull", "scale": 0.1, "shape": 2},
        "shortage": {"kind": "reciprocal", "impatience": 2},
        "costs": {"order": 9, "holding": "2 + age"},
        "horizon": {"clock": "calendar", "length": 1},
        "discounting": {"rate": 0.1},
    }
    document = latex_document(Result(instance=load(tables), status="failed", message=""))
    assert r"Z = \sum_{i = 1}^{n} \mathrm{e}^{-r \, d_{i}} \, C(i)" in document
    assert r"D(t) = 5 + 9 \, t" in document
    assert r"\left(0.1 \, a(t)^{2}\right)" in document
    assert r"h(t) = 2 + a(t)" in document
    assert r"B(t) = b(d_{i} - t) \, D(t), \quad s_{i - 1} \le t \le d_{i}" in document
