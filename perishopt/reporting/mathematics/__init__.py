"""An instance's model as a paper would state it, in LaTeX and for a page."""
