"""The JAX target: a module whose functions work under jit, vmap and grad."""
