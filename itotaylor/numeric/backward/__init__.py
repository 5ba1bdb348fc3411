"""Finite-time coefficients of any 1-D diffusion, from the backward Kolmogorov equation.

`solver` is the way in, and describes the method and its limits. The stages are:

- `problem`: the coefficients, and the interval of time;
- `edges`: where the state space ends, and whether the process explodes;
- `reach`: how far the process can get, and so where to cut the domain;
- `mesh` and `element`: piecewise polynomials;
- `generator` and `stepping`: the equation in space, and in time;
- `solution`: a fixed discretisation, and the values on it;
- `refine`: the loop that chooses the discretisation and estimates the error.
"""
