"""The NLP of a schedule on a calendar. Each lot is a block, built from the pieces of the repeating cycle."""
