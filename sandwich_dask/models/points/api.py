"""Smoothing scattered points."""

from typing import Any

from sandwich_dask.errors import InputError, UndersmoothingWarning, warn
from sandwich_dask.models.grid.problem import parse_criterion
from sandwich_dask.models.inputs.arguments import PerAxis, one_of
from sandwich_dask.models.inputs.tables import as_table
from sandwich_dask.models.points.binned import fit_binned
from sandwich_dask.models.points.fit import PointFit
from sandwich_dask.models.points.thin_plate import fit_plate


def fit_points(
    x: Any,
    y: Any,
    method: str = "binned",
    *,
    lam: PerAxis[float] = None,
    criterion: str = "gcv",
    inflation: float = 1.0,
    bins: PerAxis[int] = None,
    bounds: Any = None,
    knots: PerAxis[int] = None,
    degree: PerAxis[int] = None,
    penalty_order: PerAxis[int] = None,
    order: int | None = None,
    rank: int | None = None,
    covariates: Any = None,
) -> PointFit:
    """Fit a smooth function to scattered points. This reads them now, once.

    Parameters
    ----------
    x, y
        (n, d) and (n,) real numbers, in NumPy, dask or Zarr arrays; x may be (n,). Rows with a
        masked or non-finite value are dropped and counted. Locations may repeat.
    method
        ``"binned"``: average y in the bins of a grid, and give that to the sandwich smoother,
        weighted by the counts. It takes any n, and d up to 4.

        ``"thin-plate"``: minimise RSS + ``lam`` J, where J integrates the squared derivatives of
        ``order``. The coordinates are not scaled, so they should share a unit. It takes 5,000
        points, or a million with ``rank``.
    lam
        The weight of the penalty: per axis if binned, and one number for a thin plate, n times
        SAS's lambda. By default it is chosen from the data.
    criterion, inflation
        ``"gcv"`` or ``"aicc"``, and a factor on edf in GCV.
    bins, bounds
        Binned only. With ``bounds``, a (low, high) pair for each axis, there are ``bins`` equal
        bins along each, and points outside are dropped. Without, ``bins`` is the most, and at
        least half are used: the widths are powers of two, so no pass has to find the range.
    knots, degree, penalty_order
        Binned only, and per axis as in ``fit``. By default cubic, with second differences.
    order
        Thin plate only: m, with 2m > d. By default 2, or the least that d allows.
    rank
        Thin plate only: the dimension of Wood's regression spline, polynomials included.
    covariates
        Thin plate only: (n, k) or (n,) terms that enter linearly and are not penalised.
    """
    method = one_of(method, "method", ("binned", "thin-plate"))
    score = parse_criterion(one_of(criterion, "criterion", ("gcv", "aicc")), inflation)
    splines = {"knots": knots, "degree": degree, "penalty_order": penalty_order}
    owners = {
        "binned": {"bins": bins, "bounds": bounds, **splines},
        "thin-plate": {"order": order, "rank": rank, "covariates": covariates},
    }
    for owner, options in owners.items():
        given = [name for name, value in options.items() if value is not None]
        if given and owner != method:
            raise InputError(
                f'{given[0]} belongs to method="{owner}", but method is "{method}". '
                "Change the method, or leave it out."
            )
    x = as_table(x, "x")
    y = as_table(y, f"x has {len(x):,} rows, but y", len(x), 1)
    if covariates is not None:
        covariates = as_table(covariates, "covariates", len(x))
    if method == "binned":
        fit = fit_binned(x, y, bins, bounds, {**splines, "lam": lam}, score)
    else:
        fit = fit_plate(x, y, covariates, order, rank, lam, score)
    if lam is None and fit.edf > 0.9 * fit.used:
        warn(
            f"{criterion.upper()} chose almost no smoothing, so sigma and the standard errors are "
            "unreliable. That is usual when the points are few, or the noise is correlated or "
            "absent. Give lam to set the amount yourself.",
            UndersmoothingWarning,
        )
    return fit
