"""The LaTeX target."""
