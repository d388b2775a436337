"""The formula language: its expression tree, its parser, algebra on trees, and their printed forms."""
