"""From a grid of cells to items: what each column means, the base file, and the checks on both."""
