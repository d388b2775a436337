"""The benchmark problems: their families, their NLPs and their best known objectives."""
