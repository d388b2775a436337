"""Self-contained HTML pages, and the display of results in a notebook."""
