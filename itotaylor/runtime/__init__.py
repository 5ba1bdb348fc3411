"""Numerical methods that need only NumPy. The engine calls them, and exported modules copy them.

A file here imports only NumPy, the standard library, `itotaylor.errors` and its neighbours. Since
the copies share one namespace, no two files may define the same top-level name.
"""
