"""The Python target: a module that needs only NumPy."""
