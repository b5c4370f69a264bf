"""Chooses, among a few forms that are cheap to find, the one that a person would write."""

from functools import lru_cache

import sympy as sp

from symgen.derive._algebra import CASES, as_rational_function, cancelled, expanded, is_small
from symgen.derive._cases import as_one_piecewise
from symgen.model._branches import size
from symgen.model._symbols import t
from symgen.present._nodes import TIMES, Terms
from symgen.present._text import formula_text

_MAX_SIZE = 400  # nodes; forms are compared by printing each, so a larger formula is left as it is
# SymPy's `factor` has no bound on its time, which can be exponential in the number of unknowns.
_MAX_FACTORED = 120  # nodes
_MAX_UNKNOWNS = 9
_MAX_DEGREE = 4
_MAX_INSIDE = 4  # the largest new coefficient that taking out a common factor may leave in the bracket


def _with_lag(power: sp.Expr) -> sp.Expr:
    """An exponent that is linear in t and an earlier time, written in their difference."""
    earlier = [each for each in power.free_symbols if each.name in TIMES and each != t]
    terms = sp.Add.make_args(expanded(power))
    rates = {time: sp.Add(*(term / time for term in terms if term.has(time))) for time in (t, *earlier)}
    if len(earlier) != 1 or any(rate == 0 or rate.has(*rates) for rate in rates.values()):
        return shortest(power, _common_factor_out(power))
    rest = expanded(power - rates[t] * (t - earlier[0]))
    # `Terms`, since SymPy would turn 2*(t - s) into 2*t - 2*s.
    lagged = sp.Mul(_common_factor_out(rates[t]), Terms(t, -earlier[0]))
    return lagged if rest == 0 else Terms(lagged, rest)


def _with_exponents_in_lag(formula: sp.Expr) -> sp.Expr:
    return formula.replace(sp.exp, lambda power: sp.exp(_with_lag(power), evaluate=False))


def _is_backwards(total: sp.Expr) -> bool | None:
    """Whether the sum is the negative of a customary t - s, T - t or 1 - exp(...). None if it is neither."""
    if len(total.args) != 2:
        return None
    for first, second in (total.args, total.args[::-1]):
        for sign in (1, -1):
            is_lag = sign * first == t and (-sign * second).is_Symbol and str(-sign * second) in TIMES
            is_time_left = str(-sign * second) in TIMES and not first.could_extract_minus_sign() ^ (sign < 0)
            is_time_left = is_time_left and not any(each.name in TIMES for each in first.free_symbols)
            is_rise = sign * first == 1 and isinstance(-sign * second, sp.exp)
            is_rise = is_rise and (-sign * second).args[0].diff(t).could_extract_minus_sign()
            if is_lag or is_time_left or is_rise:
                return sign < 0
    return None


def _oriented(product: sp.Expr) -> sp.Expr:
    """The product with its sums in the customary direction. Another sum, if any, absorbs a minus sign."""
    number, factors = product.as_coeff_mul()
    pairs = [list(factor.as_base_exp()) if factor.is_Pow else [factor, sp.S.One] for factor in factors]
    sums = [pair for pair in pairs if pair[0].is_Add and pair[1].is_Integer]
    free = [pair for pair in sums if _is_backwards(pair[0]) is None]
    for pair in sums:
        if _is_backwards(pair[0]) or (
            pair in free and all(term.could_extract_minus_sign() for term in pair[0].args)
        ):
            number, pair[0] = number * (-1) ** pair[1], -pair[0]
    for pair in free:
        if number < 0 and pair[1].is_odd and any(term.could_extract_minus_sign() for term in pair[0].args):
            number, pair[0] = -number, -pair[0]
    parts = [base if power == 1 else sp.Pow(base, power, evaluate=False) for base, power in pairs]
    return sp.Mul(*[number] * (number != 1), *parts, evaluate=False)


def _has_large_numbers(product: sp.Expr, original: sp.Expr) -> bool:
    """Whether factoring has made large coefficients, as in 0.001*(k - 500*theta)."""
    known = {abs(term.as_coeff_Mul()[0]) for total in original.atoms(sp.Add) for term in total.args}
    inside = (abs(term.as_coeff_Mul()[0]) for total in product.atoms(sp.Add) for term in total.args)
    return any(number > _MAX_INSIDE and number not in known for number in inside)


def _common_factor_out(formula: sp.Expr) -> sp.Expr:
    if formula.has(sp.Integral, *CASES):
        return formula
    product = sp.factor_terms(formula, clear=True, fraction=True)
    return formula if _has_large_numbers(product, formula) else _oriented(product)


def _factorised(formula: sp.Expr) -> sp.Expr:
    """Over one denominator, in factors, with the terms of each function gathered."""
    masked, masks = as_rational_function(formula)
    if formula.has(sp.Integral, *CASES) or len(masked.free_symbols) > _MAX_UNKNOWNS:
        return formula
    if not is_small(masked := cancelled(masked)):
        return formula
    if size(masked) > _MAX_FACTORED or any(abs(power.exp) > _MAX_DEGREE for power in masked.atoms(sp.Pow)):
        return formula
    number, factors = sp.factor(masked).as_coeff_mul()
    gathered = [
        sp.collect(f, list(masks), _common_factor_out) if f.is_Add and f.has(*masks) else f for f in factors
    ]
    product = _oriented(sp.Mul(number, *(factor.xreplace(masks) for factor in gathered), evaluate=False))
    return formula if _has_large_numbers(product, formula) else product


def shortest(*forms: sp.Expr) -> sp.Expr:
    """The form with the shortest text; of equal ones, the last."""
    return min(reversed(forms), key=lambda form: len(formula_text(form)))


def _with_plain_cases(formula: sp.Expr) -> sp.Expr:
    """Flattens nested cases, such as the derivative of min(max(t - 1, 0), 2), into one list."""

    def is_nested(node: sp.Expr) -> bool:
        return any(step.has(sp.Piecewise) for step in node.atoms(sp.Heaviside))

    if not is_nested(formula):
        return formula
    holding = [part for part in formula.args if is_nested(part)]
    if formula.is_Add or (formula.is_Mul and not any(isinstance(part, sp.Heaviside) for part in holding)):
        return formula.func(*map(_with_plain_cases, formula.args))
    cases, others = sp.sift(sp.Mul.make_args(formula), lambda part: part.has(*CASES), binary=True)
    return sp.Mul(*others) * as_one_piecewise(sp.Mul(*cases))


@lru_cache(maxsize=512)
def short(formula: sp.Expr) -> sp.Expr:
    """An equal form of the formula that prints short."""
    if size(formula) > _MAX_SIZE or not is_small(formula):
        return formula
    formula = _with_plain_cases(formula)
    multiplied = expanded(formula)
    forms = (
        _factorised(multiplied),
        _common_factor_out(cancelled(multiplied)),
        multiplied,
        formula,
        _common_factor_out(multiplied),
    )
    plain = sp.Tuple(formula, multiplied)
    return shortest(*(_with_exponents_in_lag(form) for form in forms if not _has_large_numbers(form, plain)))


def term_by_term(formula: sp.Expr) -> list[sp.Expr]:
    """The short form of each term, those with an integral last."""
    terms = sorted(
        sp.Add.make_args(formula),
        key=lambda term: (term.has(sp.Integral), size(term), sp.default_sort_key(term)),
    )
    return [short(term) for term in terms]


def divided(whole: sp.Expr, divisor: int) -> sp.Expr:
    """whole/divisor, as (a + b)/2 unless a/2 + b/2 is much shorter."""
    if not (total := short(whole)).is_Add or not whole.free_symbols or size(whole) > _MAX_SIZE:
        return short(whole / divisor)
    sign = -1 if all(term.could_extract_minus_sign() for term in total.args) else 1
    together = sp.Mul(sp.Rational(sign, divisor), short(-whole) if sign < 0 else total, evaluate=False)
    apart = short(whole / divisor)
    return together if len(formula_text(together)) <= len(formula_text(apart)) + len("()/2") else apart


def halved(doubled: sp.Expr) -> sp.Expr:
    return divided(doubled, 2)
