"""Proofs by algebra of bounded size. True means proved, and False only that no proof was found.

The mean m and the variance V of the linear flow dZ = (alpha Z + beta) dt + sqrt(noise) dW are proved once to
solve their differential equations. With P = dm/dZ(y), these are

    dm/dt = alpha m + beta           dV/dt = 2 alpha V + noise       (rates at t)
    dm/ds = -P (alpha Z(y) + beta)   dV/ds = -noise P**2             (rates at s)

with m = Z(y) and V = 0 at s = t. Every other claim is then an identity in the two symbols m and V, however
long their closed forms are, and whether or not they have any.
"""

from dataclasses import replace
from functools import cache, cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from symgen.derive._algebra import CASES, expanded, is_small, is_zero
from symgen.derive._derivation import DerivationRecord
from symgen.derive._special import radial_beyond
from symgen.model._branches import derivative, size, with_branches
from symgen.model._record import boundaries
from symgen.model._symbols import function, symbol, t, x

_mean, _growth = sp.symbols("_mean _growth", real=True)
_variance, _end, _source = sp.symbols("_moment _end _source", positive=True)
_MAX_SIZE = 1500  # of an expression's tree; work is bounded by size, so that every machine proves the same


def regularising(derivation: DerivationRecord, side: str) -> sp.Expr:
    """The gamma that cancels the singularity of dF/dt: (drift - d variance/dx / 4 - S')/2 on the boundary S.

    It holds for every diffusion. The derivation solves for gamma instead, so this is an independent check.
    """
    model = derivation._model
    level = boundaries(model)[side]
    return ((model.drift - derivative(model.variance, x) / 4).xreplace({x: level}) - derivative(level, t)) / 2


def mass_beyond(side: str, below: sp.Expr) -> sp.Expr:
    return 1 - below if side == "upper" else below


class Proofs:
    """`symbolic` is the derivation with symbols for m and V, and `_rates[u]` holds their derivatives in u."""

    def __init__(self, derivation: DerivationRecord) -> None:
        self._derivation, self._model = derivation, derivation._model
        self._y, self._s = y, s = tuple(map(derivation._symbol, "ys"))
        self.symbolic = DerivationRecord(derivation._model, derivation._law, derivation._boundaries)
        self.cdf_rate, self.kernel = cache(self._cdf_rate), cache(self._kernel)
        self._cases: dict[sp.Basic, sp.FunctionClass] = {}
        self._rates: dict[sp.Symbol, dict[sp.Symbol, sp.Expr]] = {x: {}, t: {}, y: {}, s: {}}
        frame, self._source = derivation._law.frame, {x: y, t: s}
        self._start = frame.coordinate.xreplace(self._source)
        if derivation.family not in ("supplied", "general"):
            vars(self.symbolic)["_moments"] = (_mean, _variance)
            alpha, beta, noise = (rate.xreplace({t: s}) for rate in (frame.alpha, frame.beta, frame.noise))
            growth = _growth if derivation._law.is_gaussian else _mean / self._start
            self._rates[t] = {_mean: frame.alpha * _mean + frame.beta}
            self._rates[t][_variance] = 2 * frame.alpha * _variance + frame.noise
            self._rates[s] = {_mean: -growth * (alpha * self._start + beta), _variance: -noise * growth**2}
            self._rates[y] = {_mean: growth * self._start.diff(y), _variance: sp.S.Zero}

    @cached_property
    def _moments_hold(self) -> bool:
        """Whether the derived m and V solve their equations. A law without them need only be small."""
        if not self._rates[t]:
            return size(self.symbolic.transition_pdf) <= _MAX_SIZE / 5
        mean, variance = map(self._opaque, self._moments())
        if size(mean) + size(variance) > _MAX_SIZE:
            return False
        actual = {_mean: mean, _variance: variance, _growth: mean.diff(self._y) / self._start.diff(self._y)}
        claims = [(mean - self._start).xreplace({self._s: t}), variance.xreplace({self._s: t})]
        claims += [
            actual[moment].diff(variable) - self._opaque(rate).xreplace(actual)
            for variable, rates in self._rates.items()
            for moment, rate in rates.items()
        ]
        claims.append(actual[_growth].diff(self._y))
        return all(is_zero(claim.replace(sp.Integral, _by_terms)) for claim in claims)

    def _opaque(self, formula: sp.Expr) -> sp.Expr:
        return with_branches(self._masked(formula))

    def _masked(self, formula: sp.Expr) -> sp.Expr:
        """Replaces each part that has cases in time by an unspecified function.

        An identity that holds for every function holds for that part, and its cases need not be gone through.
        """
        constants = set(map(symbol, self._model.parameters))

        def masked(node: sp.Basic) -> sp.Basic:
            if (
                isinstance(node, CASES)
                and len(times := node.free_symbols - constants) == 1
                and not node.has(x, self._y)
            ):
                (time,) = times
                if not time.name.startswith("_"):
                    name = f"_cases{len(self._cases)}"
                    return self._cases.setdefault(node.xreplace({time: t}), function(name))(time)
            if not node.has(*CASES) or isinstance(node, CASES):
                return node
            return node.func(*map(masked, node.args))

        return masked(formula)

    def _moments(self) -> tuple[sp.Expr, sp.Expr]:
        """The derived m and V, with the rates' cases masked before they enter an integral.

        SymPy folds a Piecewise into the rest of its integrand, after which `_masked` cannot recognise it. So
        the moments are derived again from masked rates, and used if unmasking them gives the original ones.
        """
        derivation, frame = self._derivation, self._derivation._law.frame
        if not any(
            integral.has(sp.Piecewise) for each in derivation._moments for integral in each.atoms(sp.Integral)
        ):
            return derivation._moments
        rates = {name: self._masked(getattr(frame, name)) for name in ("alpha", "beta", "noise")}
        apart = replace(derivation, _law=replace(derivation._law, frame=replace(frame, **rates)))._moments
        restored = sp.Tuple(*apart)
        nodes = {mask: node for node, mask in self._cases.items()}
        calls = (call for call in restored.atoms(AppliedUndef) if call.func in nodes)
        restored = restored.xreplace({call: nodes[call.func].xreplace({t: call.args[0]}) for call in calls})
        return apart if tuple(restored) == derivation._moments else derivation._moments

    def _d(self, formula: sp.Expr, variable: sp.Symbol) -> sp.Expr:
        """The total derivative, through m and V by the chain rule."""
        formula = self._opaque(formula)
        chain = (formula.diff(moment) * self._opaque(rate) for moment, rate in self._rates[variable].items())
        return formula.diff(variable) + sp.Add(*chain)

    def _d_log(self, factor: sp.Expr, variable: sp.Symbol) -> sp.Expr:
        """The logarithmic derivative. For Bessel's function, I_n'(w) = n I_n(w)/w + I_{n+1}(w)."""
        if isinstance(factor, sp.exp):
            return self._d(factor.args[0], variable)
        if isinstance(factor, sp.besseli) and not factor.order.has(*self._rates):
            order, w = factor.args
            return order * self._d(w, variable) / w + _BesselRatio(order, w) * self._d(w, variable)
        return self._d(factor, variable) / factor

    def _over_f(self, variable: sp.Symbol, order: int = 1) -> sp.Expr:
        """A derivative of the density over the density, factor by factor so that exponentials drop out."""
        factors = sp.Mul.make_args(self.symbolic.transition_pdf)
        if any(factor.is_Add and factor.has(sp.exp) for factor in factors):
            first = self._d(self.symbolic.transition_pdf, variable)
            return (first if order == 1 else self._d(first, variable)) / self.symbolic.transition_pdf
        score = sp.Add(*(self._d_log(factor, variable) for factor in factors))
        return score if order == 1 else self._d(score, variable) + score**2

    def _is_zero(self, formula: sp.Expr) -> bool:
        """Tries first with a symbol for each Gaussian factor, which keeps the expansion small."""
        if size(formula) > 4 * _MAX_SIZE:
            return False
        if self._derivation._law.frame.state_space[0] == 0:
            formula = formula.xreplace({x: _end, self._y: _source})
        formula = self._opaque(_with_ratios(formula))
        gaussians = [
            gaussian for gaussian in formula.atoms(sp.exp) if gaussian.has(_variance, self._y, _source)
        ]
        masks = {
            gaussian: sp.Symbol(f"_bell{k}", positive=True)
            for k, gaussian in enumerate(sp.ordered(gaussians))
        }
        beyond = self._derivation._law.beyond
        cases: list[dict[sp.Expr, sp.Expr]] = [{}]
        if isinstance(beyond, radial_beyond) and not beyond.args[1].is_number:
            # The Bessel order is the index or its negative.
            cases = [{self._opaque(beyond.args[1]): sign * beyond.args[0]} for sign in (1, -1)]
        return all(is_zero(formula.xreplace(masks).xreplace(case)) or is_zero(formula) for case in cases)

    def _over_f_is_zero(self, formula: sp.Expr) -> bool:
        density = self.symbolic.transition_pdf
        return self._is_zero(formula) or self._is_zero(
            sp.Add(*(a * density for a in sp.Add.make_args(formula)))
        )

    @cached_property
    def forward(self) -> bool:
        """Kolmogorov's forward equation, divided by f."""
        if not self._moments_hold:
            return False
        drift, half = self._model.drift, self._model.variance / 2
        return self._over_f_is_zero(
            self._over_f(t)
            + (self._d(drift, x) - self._d(self._d(half, x), x))
            + (drift - 2 * self._d(half, x)) * self._over_f(x)
            - half * self._over_f(x, 2)
        )

    @cached_property
    def backward(self) -> bool:
        """Kolmogorov's backward equation, divided by f."""
        drift, variance = (each.xreplace(self._source) for each in (self._model.drift, self._model.variance))
        return self._moments_hold and self._over_f_is_zero(
            self._over_f(self._s) + drift * self._over_f(self._y) + variance * self._over_f(self._y, 2) / 2
        )

    @cached_property
    def integral(self) -> bool:
        """dF/dx = f, with a constant of integration that is known to be right."""
        cdf, density = self.symbolic.transition_cdf, self.symbolic.transition_pdf
        if cdf is None or density is None or not cdf.has(sp.Integral):
            return self.normal
        low, high = self._derivation._law.frame.state_space
        integrand = density.xreplace({x: (v := self._derivation._symbol("v"))})
        return cdf in (sp.Integral(integrand, (v, low, x)), 1 - sp.Integral(integrand, (v, x, high)))

    @cached_property
    def normal(self) -> bool:
        """Z is normal, with a mean within O(lag) of its start and a variance of the order of the lag.

        That settles the point mass, the limits of F, and the decay of every kernel away from its source.
        """
        if not (self._derivation._law.is_gaussian and self._moments_hold):
            return False
        offset = sp.Dummy(real=True)
        value = {offset: self._derivation._law.frame.coordinate - _mean}
        cdf = ((1 + sp.erf(offset / sp.sqrt(2 * _variance))) / 2).xreplace(value)
        return is_zero(self.symbolic.transition_cdf - cdf) and is_zero(
            cdf.diff(x) - self.symbolic.transition_pdf
        )

    def _cdf_rate(self, side: str) -> bool:
        """The forward equation, integrated: dF/dt = (S' - drift) f + d(variance f)/dx / 2 on S."""
        if not (self.forward and self.integral):
            return False
        level, variance = boundaries(self._model)[side], self._model.variance
        flux = (
            derivative(level, t) - self._model.drift + (self._d(variance, x) + variance * self._over_f(x)) / 2
        )
        return self._is_zero(
            self.symbolic.cdf_rate[side] - (flux * self.symbolic.transition_pdf).xreplace({x: level})
        )

    def _kernel(self, side: str) -> bool:
        """The derived kernel is dF/dt + gamma f + eta (mass beyond)."""
        symbolic, given = self.symbolic, self._derivation
        terms = given.gamma[side] * symbolic.transition_pdf + given.eta[side] * mass_beyond(
            side, symbolic.transition_cdf
        )
        level = boundaries(self._model)[side]
        return self._is_zero(symbolic.kernel[side] - symbolic.cdf_rate[side] - terms.xreplace({x: level}))


class _BesselRatio(sp.Function):
    """I(order + 1, w) / I(order, w), whose derivative brings in no further function."""

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        order, w = self.args
        if argindex != 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        return 1 - self**2 - (2 * order + 1) * self / w


def _with_ratios(formula: sp.Expr) -> sp.Expr:
    pairs = (call.args for call in formula.atoms(sp.besseli))
    return formula.xreplace({sp.besseli(n + 1, w): _BesselRatio(n, w) * sp.besseli(n, w) for n, w in pairs})


def _by_terms(integrand: sp.Expr, *limits: sp.Tuple) -> sp.Expr:
    """One spelling for integrals that differ by constant factors, so that they can cancel."""
    variable, low, high = limits[-1]
    if low == high:
        return sp.S.Zero
    if len(limits) > 1 or not is_small(integrand):
        return sp.Integral(integrand, *limits)
    terms = (sp.expand_power_exp(term) for term in sp.Add.make_args(expanded(integrand)))
    pairs = (term.as_independent(variable, as_Add=False) for term in terms)
    return sp.Add(*(constant * sp.Integral(varying, *limits) for constant, varying in pairs))
