"""Item tables: a row an item, a column a key. Nothing here imports pandas."""

from perishopt.instances.tables.items import Item, ItemTable, read_items
from perishopt.instances.tables.writing import SUFFIXES, csv_text, write_table

__all__ = ["SUFFIXES", "Item", "ItemTable", "csv_text", "read_items", "write_table"]
