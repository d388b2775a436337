"""Schedules as shortest paths: a node is a stockout, and an arc is a lot with its delivery."""
