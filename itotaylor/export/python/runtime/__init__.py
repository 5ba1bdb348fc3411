"""Code that is copied into exported modules. It may import only NumPy and the standard library."""
