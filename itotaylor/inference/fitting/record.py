"""What a record does to a process: which states it shows, and its noise and exposure."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from itotaylor.errors import InputError, listed, quoted, suggestion
from itotaylor.model.formulas import as_list
from itotaylor.model.sde import SDE
from itotaylor.model.tokens import canonical
from itotaylor.model.values import real_number

# A number is held, and a name is estimated.
Setting = float | str


@dataclass(frozen=True)
class Record:
    """The `observed` states by number, the `noise` of each, and the `exposure` time.

    A value is the mean of its state over the exposure that ends at its time, plus independent
    normal noise with this standard deviation.
    """

    observed: tuple[int, ...] = (0,)
    noise: tuple[Setting, ...] = (0.0,)
    exposure: Setting = 0.0

    @property
    def noise_names(self) -> list[str]:
        return list(dict.fromkeys(name for name in self.noise if isinstance(name, str)))

    @property
    def names(self) -> list[str]:
        """What is to be estimated."""
        return self.noise_names + ([self.exposure] if isinstance(self.exposure, str) else [])

    def is_direct(self, sde: SDE) -> bool:
        """Whether the values are the whole state itself."""
        return len(self.observed) == sde.dimension and not any((*self.noise, self.exposure))

    def assumptions(self, sde: SDE) -> str:
        """One sentence, for the report."""

        def spelt(setting: Setting) -> str:
            return f"{setting} (estimated)" if isinstance(setting, str) else f"{setting:.6g} (held)"

        noise = "no noise of measurement"
        if any(self.noise):
            sizes = self.noise if len(set(self.noise)) > 1 else self.noise[:1]
            noise = f"noise of measurement {listed(map(spelt, sizes))}"
        exposure = f"exposure time {spelt(self.exposure)}" if self.exposure else "no exposure time"
        hidden = [x for i, x in enumerate(sde.states) if i not in self.observed]
        return f"Assumed: {noise}; {exposure}{f'; {listed(hidden)} hidden' if hidden else ''}."


def _setting(value: Any, option: str, sde: SDE) -> Setting:
    if value is None:
        return 0.0
    if isinstance(value, str) and re.fullmatch(r"[^\W\d]\w*", value.strip()):
        if (name := canonical(value.strip())) in sde.names:
            raise InputError(
                f"{option}={quoted(value)} names something to estimate, but the model has {name} "
                "already. Choose another name."
            )
        return name
    if isinstance(value, bool):
        raise InputError(
            f'{option} is a number to hold, or a name to estimate, as in {option}="{option[0]}0".'
        )
    if (number := real_number(value, option)) < 0:
        raise InputError(f"{option} cannot be negative; got {number:g}.")
    return number


def _state(name: Any, sde: SDE, option: str) -> int:
    names = [x.name for x in sde.states]
    if (given := canonical(str(name).strip())) not in names:
        raise InputError(
            f"{option} names {quoted(given)}, but the states are "
            f"{listed(names)}.{suggestion(given, names)}"
        )
    return names.index(given)


def read_observed(observe: Any, sde: SDE) -> dict[int, Any]:
    """The column of each observed state by its number, or None where it is not named."""
    if observe is None:
        return dict.fromkeys(range(sde.dimension))
    if isinstance(observe, Mapping):
        pairs = list(observe.items())
    else:
        names = observe.split(",") if isinstance(observe, str) else as_list(observe)
        pairs = [(name, None) for name in ([observe] if names is None else names)]
    found = {_state(name, sde, "observe"): column for name, column in pairs}
    if not pairs or len(found) < len(pairs):
        raise InputError(f"observe must name one or more states, each once; got {quoted(observe)}.")
    if len({column is None for column in found.values()}) > 1:
        raise InputError("observe must give a column for every observed state, or for none.")
    return found


def read_record(sde: SDE, observed: tuple[int, ...], noise: Any, exposure: Any) -> Record:
    """`noise` is one setting for all the observed states, a list of them, or a mapping by state."""
    if isinstance(noise, Mapping):
        by_state = {_state(name, sde, "noise"): value for name, value in noise.items()}
        if hidden := [sde.states[i] for i in by_state if i not in observed]:
            raise InputError(f"noise is given for {listed(hidden)}, which is not observed.")
        sizes = [by_state.get(i) for i in observed]
    elif isinstance(noise, str) or (sizes := as_list(noise)) is None:  # type: ignore[assignment]
        sizes = [noise] * len(observed)
    if len(sizes) != len(observed):
        raise InputError(f"noise needs one entry for each of the {len(observed)} observed states.")
    record = Record(
        observed,
        tuple(_setting(size, "noise", sde) for size in sizes),
        _setting(exposure, "exposure", sde),
    )
    if record.exposure in record.noise_names:
        raise InputError(f"The noise and the exposure are both called {record.exposure}.")
    return record
