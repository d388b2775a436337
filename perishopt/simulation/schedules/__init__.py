"""The simulator on a calendar: it prices whole schedules, and arrays of single lots for the shortest path."""
