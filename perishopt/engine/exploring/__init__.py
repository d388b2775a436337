"""The global search of one instance: its policies as a box, local solves from any of them, and the evidence."""
