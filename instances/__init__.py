"""What a problem is: the schema, the laws, reading files, and the bundled library."""
