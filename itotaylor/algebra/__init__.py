"""The exact kernel, multi-indices and the algebra of multiple integrals."""
