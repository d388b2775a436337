"""Matplotlib figures and HTML pages in general. What they show is up to `plotting`, `reporting` and the others."""
