"""Likelihoods for your own PyMC model. Each returns a scalar tensor with an analytic gradient."""

from typing import TYPE_CHECKING

from frailtyzoo._backend._lazy import on_first_use

if TYPE_CHECKING:
    from frailtyzoo.likelihoods._public import *  # noqa: F403

__getattr__, __dir__ = on_first_use(__name__)
