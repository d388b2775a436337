"""Cross-checks of the case search: by a GDP strategy, and by a global bound."""
