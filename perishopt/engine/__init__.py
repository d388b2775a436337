"""The search behind `solve`: survey all cycle lengths, solve every case where it matters, and check."""
