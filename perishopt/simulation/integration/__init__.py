"""The one integrator: a run of a phase is cut into cells, and each stock is followed through them."""
