"""Second opinions on the case search: GDP strategies and global bounds."""
