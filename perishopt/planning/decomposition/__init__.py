"""Lagrangian decomposition of a plan by item, solved by column generation."""
