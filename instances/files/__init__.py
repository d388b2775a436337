"""Instance files, and the text handling that all readers and writers share."""
