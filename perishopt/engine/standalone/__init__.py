"""Models for use outside the search: built for the caller, or exported to a file."""
