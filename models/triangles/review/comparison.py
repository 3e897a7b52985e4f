"""Every method's ultimates on one bundle."""

from collections.abc import Iterable

from runoff.data_contracts.errors import InputError
from runoff.models.arrays import FloatArray
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.methods.catalogue import BY_REGRESSION, METHODS, member_estimate
from runoff.models.triangles.options import TriangleOptions

# The first two have the chain ladder's point estimate, and the last that of another method.
_REPEATS = ("odp-bootstrap", "clmplus-a", "best")
_ON_BOTH = ("chain-ladder", "bornhuetter-ferguson", "munich", "berquist-sherman")


def compared_methods(bundle: Bundle, with_regressions: bool) -> list[str]:
    """The methods that could each give an answer of their own. Some are on the other amounts."""
    left_out = {*_REPEATS, *(() if with_regressions else BY_REGRESSION)}
    names = [name for name in METHODS if name not in left_out]
    if bundle.kind and bundle.paid and bundle.incurred:
        other = "incurred" if bundle.kind == "paid" else "paid"
        names += [f"{name}/{other}" for name in _ON_BOTH]
    return names


def ultimates(
    names: Iterable[str], bundle: Bundle, options: TriangleOptions
) -> dict[str, FloatArray]:
    """The ultimate of each origin, by each of these methods that the bundle can serve."""
    found = {}
    for name in names:
        try:
            result = member_estimate(name, bundle, options)
        except InputError:
            continue
        if result.method == name.partition("/")[0]:
            found[name] = result.triangle.latest + result.projection.means.sum(axis=1)
    return found
