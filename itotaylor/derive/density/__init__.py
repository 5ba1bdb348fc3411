"""Expansions of the transition density p(x_next | x, τ).

- `calls`: `density_series`, the way in.
- `gaussian`, `graded`, `recursion`, `exact` and `general`: the route for any smooth model.
- `transform`, `primitives` and `lamperti`: Aït-Sahalia's form, for one state.
- `base`: what the results of both routes share.
"""
