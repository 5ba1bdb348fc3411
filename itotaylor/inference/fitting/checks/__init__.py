"""What the data say of the model and of the sampling, in plain words.

- `sampling`: whether the step is short enough;
- `drift`: whether the series is long enough, and sits where the model relaxes to;
- `reliability`: what limits the estimate or its errors;
- `residuals`: the form of the coefficients, and the moments at longer lags;
- `multiplicative`: whether the noise depends on the state;
- `higher`: D̃3 and D̃4;
- `correlation`: whether the residuals are white, and if not what the record may have done;
- `gaps`: whether the process runs on through the gaps of a record;
- `innovations`: the same questions for a fit by a likelihood;
- `diagnosis`: the one line that sums them up;
- `order`: how far the τ-series would have had to go.
"""
