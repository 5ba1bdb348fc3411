"""The line that opens a report: whether the numbers can be used, and if not, what to do."""

from collections.abc import Mapping

from itotaylor.derive.result import fresh_name
from itotaylor.inference.fitting.checks.correlation import NAME
from itotaylor.inference.fitting.checks.verdict import LEVEL, Check
from itotaylor.inference.fitting.record import Record
from itotaylor.model.sde import SDE
from itotaylor.numeric.transitions.state_space import affine_steps

_REFUSAL = "Do not use these estimates:"
_PARTS = "drift", "diffusion"
_UNLIKE = 1e-4  # the p-value below which the paths are taken to differ
_HIDDEN = (
    "a hidden state is the likeliest cause. Add it to the model, and name the recorded states with "
    "observe= (--observe)."
)


def _of_record(cause: str, sde: SDE, record: Record) -> str:
    """What to do about correlated residuals. What is estimated already cannot be the cause."""
    taken = [*sde.names, *record.names]
    if cause == "noise" and not all(isinstance(size, str) for size in record.noise):
        if sde.dimension > 1 and affine_steps(sde) is None:
            return (
                "noise of measurement is the likeliest cause, which a fit cannot take in a "
                "nonlinear system."
            )
        name = fresh_name(["e"], taken)
        held = " Hold the exposure for that." if isinstance(record.exposure, str) else ""
        return (
            f'noise of measurement is the likeliest cause. Estimate it with noise="{name}" '
            f"(--noise {name}).{held}"
        )
    if cause == "exposure" and not isinstance(record.exposure, str):
        if sde.jumps or affine_steps(sde) is None:
            return (
                "an exposure time is the likeliest cause, which a fit can take only if the "
                "moments close, without jumps."
            )
        name = fresh_name(["T"], taken)
        otherwise = "" if record.noise_names else f', or estimate it with exposure="{name}"'
        return (
            "an exposure time is the likeliest cause. Give its length with exposure= "
            f"(--exposure){otherwise}."
        )
    return _HIDDEN


def _of_tails(check: Check, sde: SDE, record: Record) -> str:
    heavy = check.details.get("kurtosis", 0) > check.details.get("expected_kurtosis", 3)
    if sde.jumps:
        return (
            "the jumps have another law, or the strength of the noise varies. Try another "
            "jump_size= (--jump-size)."
        )
    if heavy and sde.dimension == 1 and not record.exposure:
        return (
            "large steps are too common, and jumps are the likeliest cause. Add them to the "
            "model with jump_rate= and jump_size= (--jump-rate, --jump-size)."
        )
    return (
        "the steps do not have the model's tails, as with outliers or a strength of noise that "
        "varies."
    )


def _p(check: Check | None) -> float:
    return 1.0 if check is None or check.p_value is None else check.p_value


def _wrong_part(shape: Check | None) -> str:
    """A wrong drift spoils the variance of a step too, so half the evidence puts it in doubt."""
    drift, diffusion = (shape.details.get(f"p_{p}") if shape else None for p in _PARTS)
    if drift is None or drift >= LEVEL:
        return "diffusion"
    if diffusion is None or drift < diffusion:
        return "drift"
    return "drift or the diffusion" if drift**2 <= diffusion else "diffusion"


def diagnosis(checks: Mapping[str, Check], sde: SDE, record: Record, warned: bool) -> str:
    """The most basic failure comes first, since it can bring on the others."""
    failed = {name: check for name, check in checks.items() if check.status == "failed"}
    if "step" in failed:
        return f"{_REFUSAL} the step is too coarse for the dynamics. Sample more often."
    if "drift" in failed and "level" in failed["drift"].details:
        return (
            f"{_REFUSAL} the data return to a level that the model lacks. Give the drift a free "
            "level."
        )
    # A wrong form correlates the residuals a little, and noise bends the form a little.
    if NAME in failed and _p(failed[NAME]) <= _p(failed.get("shape")):
        return f"{_REFUSAL} {_of_record(failed[NAME].details['cause'], sde, record)}"
    alike = checks[NAME].details.get("p_like_paths") if NAME in checks else None
    if failed.keys() - {"drift"} and alike is not None and alike < _UNLIKE:
        return (
            f"{_REFUSAL} the paths differ in the strength of their noise, so one model is only "
            "their average. Fit them in groups."
        )
    # A wrong law of the jumps shifts the residuals, whatever the drift.
    if failed.keys() & {"shape", "multiplicative"} and not (
        sde.jumps and "higher_moments" in failed
    ):
        part = _wrong_part(failed.get("shape"))
        return (
            f"{_REFUSAL} the {part} has the wrong form. Give it another term; plot() (--plot) "
            "shows where."
        )
    if "higher_moments" in failed:
        return f"{_REFUSAL} {_of_tails(failed['higher_moments'], sde, record)}"
    if "lags" in failed:
        cause = checks[NAME].details.get("cause", "") if NAME in checks else ""
        return f"{_REFUSAL} {_of_record(cause, sde, record)}"
    if "drift" in failed:
        return (
            "Do not use the estimates of the drift: the record is too short to determine it. "
            "Record for longer, or hold its parameters with fixed= (--fix)."
        )
    if not any(check.p_value is not None for check in checks.values()):
        return "These estimates are unchecked: the model was not tested against the data."
    return (
        f"These estimates can be used{', with the warnings below' if warned else ''}: no check "
        "failed."
    )
