"""A global search of a box of named decisions, by sampling, clustered local solves and their neighbours."""
