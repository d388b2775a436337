"""Schedules on a calendar: shortest paths propose them, an NLP finishes them, and the simulator checks them."""
