"""The stock plot under each way of storing."""

import pytest
from matplotlib.figure import Figure

import perishopt


@pytest.mark.parametrize("storage", ["own", "both", "rented"])
def test_the_plot_shows_the_warehouses_in_use(storage):
    result = perishopt.solve(perishopt.load("two-warehouse-b").with_values({"fix.storage": storage}))
    ax = result.plot_stock(ax=Figure().subplots())
    used = {"own", "rented"} if storage == "both" else {storage}
    drawn = {line.get_label() for line in ax.lines if line.get_label().endswith("warehouse")}
    assert drawn == {f"{each} warehouse" for each in used}
