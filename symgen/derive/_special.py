"""Special functions in the scaled forms that solvers evaluate, and their meaning in SymPy's own terms."""

import sympy as sp


class log_bessel(sp.Function):
    """log(sqrt(2 pi w) exp(-w) I_order(w)), which tends to 0 at short lags."""

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        if argindex != 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        return bessel_slope(*self.args) / self.args[1]


class bessel_slope(sp.Function):
    """w times the derivative of `log_bessel` in w."""

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        if argindex != 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        order, w = self.args
        # Bessel's equation, in Riccati's form.
        return (order**2 - (self - sp.S.Half) ** 2) / w - 2 * self


class radial_beyond(sp.Function):
    """radial_beyond(index, order, z, mean, variance, sign): the mass of a square-root law beyond z.

    It is a noncentral chi-square probability: above z for sign = 1, and below it for sign = -1.
    """


class magnitude(sp.Function):
    """The identity, for a value that is positive in exact arithmetic. Code keeps it so despite rounding."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One


class kept_log(sp.Function):
    """log, hidden from SymPy, which would turn exp(a log(u) + b) into u**a exp(b), where u**a overflows."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / self.args[0]


def in_sympy_terms(expression: sp.Expr) -> sp.Expr:
    """The expression with SymPy's `besseli` and `log` in place of their scaled and guarded forms."""
    return (
        expression.replace(magnitude, lambda value: value)
        .replace(kept_log, sp.log)
        .replace(log_ratio, lambda top, bottom, _: sp.log(top / bottom))
        .replace(log_bessel, lambda n, w: sp.log(sp.besseli(n, w)) + sp.log(2 * sp.pi * w) / 2 - w)
        .replace(bessel_slope, lambda n, w: w * sp.besseli(n + 1, w) / sp.besseli(n, w) + n + sp.S.Half - w)
    )


class log_ratio(sp.Function):
    """log_ratio(a, b, a - b) is log(a/b). Given the difference, code stays accurate where a is near b."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        top, bottom, _ = self.args
        return (1 / top, -1 / bottom, sp.S.Zero)[argindex - 1]


class exprel(sp.Function):
    """(exp(u) - 1)/u, which is 1 at 0."""


class log_exprel(sp.Function):
    """log(exprel(u)), which does not overflow."""

    @classmethod
    def eval(cls, u: sp.Expr) -> sp.Expr | None:
        return sp.S.Zero if u == 0 else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return log_exprel_slope(self.args[0])


class log_exprel_slope(sp.Function):
    """The derivative of log_exprel."""

    is_real = True
