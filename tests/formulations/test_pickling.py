"""A built model can be stored, or sent to another process."""

import pickle

import pyomo.environ as pyo
import pytest

import perishopt
from perishopt.planning import build_joint_model


def rows_of(model):
    rows = model.component_data_objects(pyo.Constraint, descend_into=True)
    return {row.name: str(row.expr) for row in rows} | {"objective": pyo.value(model.objective)}


@pytest.mark.parametrize("name", ["everything", "epq-ramp", "fresh-display", "whole-packs", "launch", "four-periods"])
@pytest.mark.slow
def test_a_pickled_model_has_the_same_rows(name):
    model = perishopt.build_model(name)
    assert rows_of(pickle.loads(pickle.dumps(model))) == rows_of(model)


def test_a_joint_model_pickles_too():
    model = build_joint_model("three-items", capacity=25)
    assert rows_of(pickle.loads(pickle.dumps(model))) == rows_of(model)
