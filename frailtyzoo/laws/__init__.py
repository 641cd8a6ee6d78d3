"""A file for each frailty law or structure. Importing a law's file offers it by name. Private."""

from frailtyzoo.laws import (  # noqa: F401
    _gamma,
    _inverse_gaussian,
    _lognormal,
    _power_variance,
    _spline,
    _stable,
)
