"""Step methods for your own PyMC model."""

from typing import TYPE_CHECKING

from frailtyzoo._backend._lazy import on_first_use

if TYPE_CHECKING:
    from frailtyzoo.samplers._public import *  # noqa: F403

__getattr__, __dir__ = on_first_use(__name__)
