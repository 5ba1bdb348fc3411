"""How forms are arranged and spelt, as plain text and as LaTeX."""
