"""The one source of conditional moments as numbers.

- `source`: values with their errors for any model, by the closed form, the backward equation or
  the resummed series, and their derivatives in the parameters. `eval` and `km_numeric` use it.
- `polynomials` and `smooth`: the same moments without an error estimate, quick and smooth in the
  parameters, for the searches of `recover` and `fit`.
- `differences`: derivatives, where they cannot be exact.
"""
