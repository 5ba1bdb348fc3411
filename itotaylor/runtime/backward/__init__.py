"""Conditional moments and means of any 1-D diffusion, from the backward Kolmogorov equation.

`solver` is the way in, and describes the method and its limits. The stages are:

- `problem`: the coefficients, and the interval of time;
- `edges`: where the state space ends, and whether the process explodes;
- `reach` and `tails`: how far the process can get, and so where to cut the domain;
- `wells`: where the process settles, and the mesh that a long lag needs;
- `mesh` and `element`: piecewise polynomials;
- `collocation`, `condensation` and `stepping`: the equation in space, its linear systems, and time;
- `propagation` and `quantities`: what is solved for, and what its errors are measured against;
- `refine`: the loop that chooses the discretisation and estimates the error;
- `strategy`: the order of these stages, and the form of the equation to try first;
- `solution`: a fixed discretisation, and the values on it.

`jumps` is the way in for a model with jumps. The other `jump_` files are its stages.
"""
