"""Ways through the disjunctions of a GDP: case by case, as a MINLP, or by outer approximation."""
