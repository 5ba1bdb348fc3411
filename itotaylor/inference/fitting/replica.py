"""A simulated record of a fitted model, with its exposure, its noise and its hidden states."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from itotaylor.errors import silenced
from itotaylor.inference.fitting.likelihood.problem import Observations, Settings
from itotaylor.inference.fitting.record import Record
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import coefficient_function
from itotaylor.numeric.simulation import simulate
from itotaylor.numeric.transitions.state_space import affine_steps, integrators
from itotaylor.runtime.arrays import Array

SUBSTEPS = 32
_DIFFERENCE = 1e-5
_BURN_IN = 6  # relaxation times
_MOST_BURN_IN_STEPS = 3000
_BURN_IN_STEP = 0.05  # of the shortest relaxation time
_MOST_NUMBERS = 1 << 22  # of fine steps at once


class Process(NamedTuple):
    """A model and a record with numbers for all their unknowns. `units` are sizes of the states."""

    sde: SDE
    record: Record
    settings: Settings
    units: Array

    def states_like(self, seen: Array) -> Array:
        """By (state, value): the recorded values, with each hidden state at its size."""
        states = np.tile(self.units[:, None], len(seen))
        states[list(self.record.observed)] = seen.T
        return states

    def outside(self, seen: Array) -> NDArray[np.bool_]:
        """Which recorded values lie where the model gives no process."""
        drift, diffusion = coefficient_function(self.sde)(
            *self.states_like(seen), *self.settings.model
        )
        noisy = [i for i, row in enumerate(self.sde.diffusion) if row[i] != 0]
        return np.asarray(
            ~(np.isfinite(drift).all(axis=0) & (diffusion[noisy, noisy] > 0).all(axis=0))
        )

    def rates(self, data: Observations) -> Array:
        """The eigenvalues of the drift's mean Jacobian, but for states that only accumulate."""
        states, drift = self.states_like(data.excerpt(2000).values), coefficient_function(self.sde)
        steps, values = np.diag(_DIFFERENCE * self.units)[..., None], self.settings.model
        changes = (drift(*states + h, *values)[0] - drift(*states - h, *values)[0] for h in steps)
        jacobian = np.array([np.nanmean(change, axis=1) for change in changes]).T
        held = [i for i in range(self.sde.dimension) if i not in integrators(self.sde)]
        scaled = np.nan_to_num(jacobian / (2 * _DIFFERENCE * self.units[:, None]))
        return np.asarray(np.linalg.eigvals(scaled[np.ix_(held, held)]))

    def relaxations(self, data: Observations) -> float:
        """How many of its longest relaxation times the record lasts.

        A nonlinear drift has no such time. There it is the number that would make a linear drift
        stand out from the noise as clearly.
        """
        duration = data.pairs[2].sum()
        if affine_steps(self.sde) is not None or len(self.record.observed) < self.sde.dimension:
            return float(np.abs(self.rates(data).real).min() * duration)
        states = self.states_like(data.excerpt(2000).values)
        drift, diffusion = coefficient_function(self.sde)(*states, *self.settings.model)
        noise = np.einsum("ii...->i...", diffusion)
        signal = (drift - np.nanmean(drift, axis=1, keepdims=True)) ** 2 / noise
        return float(np.where(noise > 0, np.nan_to_num(signal), 0).mean(axis=1).sum() * duration)

    def open_steps(self, lag: float) -> int:
        """For how many of the substeps of a replica the shutter is open."""
        return min(round(float(self.settings.exposure) / lag * SUBSTEPS), SUBSTEPS)

    @silenced()  # a warning would be about a simulation that the user did not ask for
    def replica(self, data: Observations, paths: int, length: int) -> Observations:
        """At the typical lag of the data. The paths start among the recorded values."""
        rng, lag, sde = np.random.default_rng(0), data.typical_lag, self.sde
        params = {
            p.name: value
            for p, value in zip(sde.parameters, self.settings.model.tolist(), strict=True)
        }
        seen = data.values[rng.integers(len(data.values), size=2 * paths)]
        usable = seen[~self.outside(seen)]
        starts = self.states_like(
            np.resize(usable if len(usable) else seen, (paths, seen.shape[1]))
        ).T

        def run(starts: Array, step: float, count: int, substeps: int) -> Array:
            x0 = starts[:, 0] if sde.dimension == 1 else starts
            found = simulate(
                sde,
                params,
                step,
                count,
                x0,
                rng,
                substeps=substeps,
                paths=len(starts),
                weak=2,
                compiled=False,
            )
            return found.reshape(count, *starts.shape)

        rates = self.rates(data)
        if len(self.record.observed) < sde.dimension and len(rates) and rates.real.max() < 0:
            # The hidden states must first find their law.
            step = _BURN_IN_STEP / np.abs(rates).max()
            count = min(math.ceil(_BURN_IN / -rates.real.max() / step), _MOST_BURN_IN_STEPS)
            starts = run(starts, count * step, 2, count)[1]
        opened, parts = self.open_steps(lag), []
        for some in np.array_split(starts, -(-paths * length * SUBSTEPS // _MOST_NUMBERS)):
            if not opened:
                parts.append(run(some, lag, length, SUBSTEPS)[..., list(self.record.observed)])
                continue
            fine = run(some, lag / SUBSTEPS, length * SUBSTEPS + 1, 1)[
                ..., list(self.record.observed)
            ]
            middles = ((fine[1:] + fine[:-1]) / 2).reshape(length, SUBSTEPS, *fine.shape[1:])
            parts.append(middles[:, -opened:].mean(axis=1))
        values = np.concatenate(parts, axis=1).swapaxes(0, 1).reshape(paths * length, -1)
        values = values + np.sqrt(self.settings.noise) * rng.normal(size=values.shape)
        return Observations(values, np.tile(np.append(np.inf, np.full(length - 1, lag)), paths))
