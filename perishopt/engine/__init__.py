"""The search behind `solve`: scan all cycle lengths coarsely, solve every case where it matters, and check."""
