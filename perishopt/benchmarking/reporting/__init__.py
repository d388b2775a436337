"""The results of a benchmark as tables, a performance profile and a report."""
