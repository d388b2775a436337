"""Models with many degrees of freedom. Their stock equations are solved in closed form, so they need no mesh."""
