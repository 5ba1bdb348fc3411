"""The public call for transition densities."""

from itotaylor.derive.budget import Progress
from itotaylor.derive.density.base import Density
from itotaylor.derive.density.general import general_density
from itotaylor.derive.density.lamperti import lamperti_density
from itotaylor.derive.operators import require_smooth_model
from itotaylor.derive.routes import read_order
from itotaylor.errors import InputError, ModelError, quoted
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE

_ROUTES = {"general": general_density, "lamperti": lamperti_density}


@exclusive
def density_series(
    sde: SDE, order: int = 3, method: str = "general", *, progress: Progress | None = None
) -> Density:
    """The logarithm of the transition density p(x_next | x, τ), expanded for short lags.

    Parameters
    ----------
    sde
        A smooth model without jumps. It may have several states, correlated noise, explicit time
        and unspecified functions, and states that the noise reaches only through the drift.
    order
        Every term through τ^order is kept, where x_next − x counts as τ^(1/2).
    method
        "general", or "lamperti" for Aït-Sahalia's form. That takes one state, and is the more
        accurate in the tails.
    progress
        Called with the share that is done.

    Returns
    -------
    Density
        It prints and exports like any result. Its function takes the states, their next values,
        the lag, and then the parameters by keyword.

    Raises
    ------
    ModelError
        For jumps, a kink, or a diffusion so singular that a short step is not normal.
    NoClosedFormError
        If the Lamperti transform or one of its integrals has no elementary form.
    LimitError
        If the order would take too much work.

    Examples
    --------
    >>> d = density_series(SDE(drift="-a*x", diffusion="b"), order=1)
    >>> print(d)
    log p  = -log(4*pi*b*tau)/2 + Σ C^(j) tau^j + O(tau^(3/2))
    y      = x_next - x + a*x*tau
    C^(-1) = -y^2/(4*b)
    C^(0)  = -a*y^2/(4*b)
    C^(1)  = a/2
    """
    require_smooth_model(sde)
    if sde.jumps:
        raise ModelError(
            "The density of a model with jumps has no expansion about a normal law: a jump is as "
            "large at any lag. km_series gives its moments."
        )
    if not isinstance(method, str) or method not in _ROUTES:
        raise InputError(f'The method is "general" or "lamperti"; got {quoted(method)}.')
    return _ROUTES[method](sde, read_order(order), progress)
