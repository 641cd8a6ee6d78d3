"""From ``frailty=`` to a law."""

from collections.abc import Callable

from frailtyzoo._backend._lazy import TensorVariable
from frailtyzoo._errors import check_choice
from frailtyzoo.laws._law import LAWS, SharedLaw
from frailtyzoo.laws._own import Law
from frailtyzoo.laws._power_variance import PVF
from frailtyzoo.laws._spline import spline_law
from frailtyzoo.terms._splines import AdaptiveSpline, Spline

FrailtyChoice = str | Spline | AdaptiveSpline | PVF | Law | Callable[[TensorVariable], TensorVariable]


def law_of(choice: FrailtyChoice) -> SharedLaw:
    if isinstance(choice, Spline | AdaptiveSpline):
        return spline_law(choice)
    if isinstance(choice, PVF | Law):
        return choice._law()
    if callable(choice):
        return Law(choice)._law()
    check_choice("frailty", choice, LAWS)
    return LAWS[choice]()
