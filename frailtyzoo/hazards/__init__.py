"""A file for each hazard. Importing a family's file offers it by name. Private."""

from frailtyzoo.hazards import (  # noqa: F401
    _exponential,
    _gompertz,
    _loglogistic,
    _lognormal,
    _weibull,
)
