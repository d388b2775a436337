"""The reader of every table, and item tables: a row an item, a column a key. Nothing here imports pandas."""

from perishopt.instances.tables.items.item import Item, ItemTable, NotOrdered
from perishopt.instances.tables.items.reader import read_items
from perishopt.instances.tables.table import Spelling, TableSource
from perishopt.instances.tables.writing import SUFFIXES, csv_text, write_table

__all__ = [
    "SUFFIXES",
    "Item",
    "ItemTable",
    "NotOrdered",
    "Spelling",
    "TableSource",
    "csv_text",
    "read_items",
    "write_table",
]
