"""Fits by a likelihood: for noise, exposure, hidden states, systems, jumps and uneven times.

- `route`: which likelihood suits a model and a record;
- `problem`: the data and the unknowns, as every likelihood sees them;
- `direct`, `kalman` and `grid`: the likelihoods, of which the two filters run in `lanes`;
- `scales` and `search`: starting values, from the dimensions of the model and the data;
- `maximiser`, `estimate` and `covariance`: the estimate and its errors;
- `indirect`: the removal of its bias, where a filter is not exact.
"""
