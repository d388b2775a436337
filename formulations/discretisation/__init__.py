"""A phase on a mesh: its collocation points, the levels there, and the top between them."""
