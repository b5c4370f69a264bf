import json
import re
from functools import cache
from xml.etree import ElementTree

import pytest
import sympy as sp
from references import model_of

from symgen import Model, ModelError, generic
from symgen.derive._derivation import derivation_fields
from symgen.model._symbols import function, symbol, t, x
from symgen.present._derivation import Derivation
from symgen.present._nodes import Equation, Factors, Given, Over, Slope, Terms
from symgen.present._text import factor_text, formula_text

a, c, y, s = map(symbol, "acys")
b = function("b")(t)
HOSTILE = (
    "\\input{/x} 50% $a_b^c$ & #1 ~ <script>alert(1)</script> \x1b[31m \u202e é α 漢字 }{ {{ 7*7 }} << x >>"
)
UNUSUAL = {
    "unspecified": {
        "drift": "alpha(t)*x + beta(t)",
        "diffusion": "sigma(t)",
        "lower": "a(t)",
        "upper": "b(t)",
        "functions": ["alpha", "beta", "sigma", "a", "b"],
    },
    "no values": {"drift": "k*(c - x)", "diffusion": "sqrt(x)", "parameters": ["k", "c"]},
    "random start": {"x0": None, "x0_range": [0, 1], "x0_density": "x*(1 - x)"},
    "own algebra": {"drift": "-x", "gamma": {"upper": "t"}, "eta": {"upper": 1}},
    "kinks": {"drift": "Heaviside(t - 1) + abs(sin(t))", "upper": "max(2, 3 - t)"},
    "cases in x": {"drift": "Piecewise((1, (x < 0) & (t > 1)), (-x, True))"},
    "supplied": {
        "transition_pdf": "(exp(-(x - y)**2/(2*(t - s))) + exp(-(x + y)**2/(2*(t - s))))/sqrt(2*pi*(t - s))",
        "state_space": [0, "inf"],
    },
    "clashes": {"drift": "m - V*x + f*y + s", "upper": "b + lambda*t", "parameters": [*"mVfysb", "lambda"]},
    "hostile": {
        "name": HOSTILE,
        "description": HOSTILE,
        "drift": "α_1 - 漏*x + é_a_b",
        "parameters": {"α_1": 1, "漏": 2, "é_a_b": 1e-11},
    },
}


def derived(**keys):
    return Derivation(*derivation_fields(Model(**{"drift": 0, "diffusion": 1, "upper": 2, "x0": 1} | keys)))


@cache
def named(name):
    return derived(**UNUSUAL[name]) if name in UNUSUAL else Derivation(*derivation_fields(model_of(name)))


@pytest.mark.parametrize(
    "formula, text",
    [
        (b.diff(t, 2) - b.diff(t) / 2, "b''(t) - b'(t)/2"),
        (sp.Rational(3, 10) * x + sp.Rational(1, 3), "0.3*x + 1/3"),
        (sp.Rational(1, 10**11) * x, "1e-11*x"),
        (sp.Rational(12345, 100), "123.45"),
        (x ** sp.Rational(3, 2), "x**(3/2)"),
        (-c * (a + x) / (2 * t), "-c*(a + x)/(2*t)"),
        (sp.Mul(-1, a + x, evaluate=False), "-(a + x)"),
        (a - sp.Mul(sp.S.Half, c + x, evaluate=False), "a - (c + x)/2"),
        ((-2) ** x + sp.Rational(1, 3) ** x, "(-2)**x + (1/3)**x"),
        (1 / (a + x) ** c, "1/(a + x)**c"),
        (sp.Lt(-t, -1, evaluate=False), "t > 1"),
        (sp.Piecewise((a, t < 1), (c, True)), "{a if t < 1; c otherwise}"),
    ],
)
def test_formula_text(formula, text):
    assert formula_text(formula) == text


def test_short_forms_for_ornstein_uhlenbeck():
    keys = {"drift": "alpha*x + beta", "upper": "b(t)", "functions": ["b"], "parameters": ["alpha", "beta"]}
    text = str(derived(**keys))
    assert "gamma_upper(t) = (beta + alpha*b(t) - b'(t))/2" in text
    assert "m = y*exp(alpha*(t - s)) + beta*(exp(alpha*(t - s)) - 1)/alpha" in text
    assert "(b''(t) - alpha*beta - alpha**2*b(t))" in text


@pytest.mark.parametrize(
    "name", ["brownian", "ou-asymmetric", "gompertz", "cev", "double-well", "drift-pulse", *UNUSUAL]
)
def test_every_rendering(name):
    derivation = named(name)
    text, latex = repr(derivation), derivation.to_latex()
    assert max(map(len, text.splitlines())) <= 100
    assert "Regularised system" in text and not re.search(r"\b_[a-z]|Derivative|Subs|nan|zoo", text)
    assert latex.isascii() and latex.count(r"\left") - 1 == latex.count(r"\right")  # one is \leftskip
    for source in (latex, derivation._repr_latex_()):
        bare = re.sub(r"\\[{}\\]", "", source)
        assert bare.count("{") == bare.count("}")
    body = ElementTree.fromstring(re.search("<body>.*</body>", derivation.to_html(), re.S)[0])
    assert all(len(node) == 2 for tag in ("mfrac", "msup", "msub") for node in body.iter(tag))
    assert json.loads(json.dumps(derivation._as_dict()))["family"] == derivation.family


def plain(node, definitions):
    """The shown formula as ordinary SymPy, with each name replaced by its shown definition."""
    if node in definitions:
        return plain(definitions[node], definitions)
    if isinstance(node, Given | Slope) or str(node.func) == "Z":
        point = node.args[1][0] if isinstance(node, Given) else node.args[-1]
        general = (
            Given(node.args[0], sp.Tuple(x, t), node.args[2]) if isinstance(node, Given) else function("Z")(x)
        )
        value = plain(definitions[general], definitions)
        return (value.diff(x) if isinstance(node, Slope) else value).xreplace({x: plain(point, definitions)})
    kinds = {Terms: sp.Add, Factors: sp.Mul, Over: lambda top, bottom: top / bottom}
    parts = [plain(part, definitions) for part in node.args]
    return kinds.get(node.func, node.func)(*parts) if parts else node


@pytest.mark.parametrize("name", ["leaky-collapsing", "gompertz", "cev"])
def test_shown_formulas_are_the_derived_ones(name):
    derivation = named(name)
    lines = [
        line
        for step in derivation._steps
        if step.title not in ("Structure", "Laplace transforms")
        for line in step.lines
        if isinstance(line, Equation)
    ]
    definitions = {line.left: line.right for line in lines}
    start = derivation._model.x0 * sp.Rational(11, 10)
    values = {symbol(key): value for key, value in derivation._model.parameters.items()}

    def shown(head, ends, conditions, **point):
        formula = plain(definitions[Given(symbol(head), sp.Tuple(*ends), sp.Tuple(*conditions))], definitions)
        return number(formula, **point)

    def number(formula, lag=0.4, source=start):
        return float(
            formula.xreplace(
                {**values, x: start + sp.Rational(1, 5), y: source, t: 1, s: 1 - sp.Float(lag, 40)}
            )
        )

    assert shown("f", (x, t), (y, s)) == pytest.approx(number(derivation.transition_pdf), rel=1e-9)
    for side, kernel in derivation.kernel.items():
        assert shown(f"psi_{side}", (t,), (y, s)) == pytest.approx(number(kernel), rel=1e-9)


@pytest.mark.parametrize(
    "keys",
    [
        {"drift": 0.3, "lower": 0},
        {"drift": "-x", "diffusion": 0.8, "lower": "-cosh(t - 0.5)/4", "upper": "2*exp(0.5 - t)", "t0": 0.5},
        {"drift": "x/5", "diffusion": "x/2", "upper": "2*exp(-t/3)"},
        {"drift": "(x + 1)/5", "diffusion": "(x + 1)/2", "upper": "3*exp(t/3) - 1"},
    ],
)
def test_the_shown_closed_forms_are_the_densities(keys):
    derivation = derived(**keys)
    (step,) = (step for step in derivation._steps if step.title == "Structure")
    equations = [(line.left, line.right) for line in step.lines if isinstance(line, Equation)]
    solution = generic.kolmogorov(derivation._model, t_max=2)
    for side in solution.sides:
        definitions = dict(equations) | {symbol(f"{name}_i"): symbol(f"{name}_{side}") for name in "cd"}
        definitions[Slope(symbol("tau"), t)] = plain(function("tau")(t), definitions).diff(t)
        shown = [right for left, right in equations if left in (function("g_i")(t), function(f"g_{side}")(t))]
        for formula in shown[: len(solution.sides)]:
            cut = plain(formula, definitions).xreplace({t: 1.2, sp.oo: 12, -sp.oo: -12})
            assert float(cut.doit()) == pytest.approx(solution.pdf(1.2, side), rel=1e-6)
        assert len(shown) >= len(solution.sides)


def test_the_structure_step_follows_the_model():
    tilted = derived(drift="v", lower="-t**2", upper="2 + t**2", parameters=["v"])
    assert tilted._as_dict()["structure"] == ["tilt", "mirror"]
    assert "theta = v" in str(tilted) and "g_upper(t) = g_lower(t)*exp(v*(b(t) - a(t)))" in str(tilted)
    assert "g_upper(t) = g_lower(t)\n" in str(tilted.subs(v=0)) + "\n" and "Tilt" not in str(tilted.subs(v=0))
    assert "Structure" not in str(derived(upper="2 + t**2"))


def test_shown_leading_term():
    derivation = named("gompertz")
    step = next(step for step in derivation._steps if step.title == "Kernel")
    leading = plain(step.lines[-1].right.args[0], {})
    kernel = derivation.kernel["upper"].subs(y, 6 + sp.sin(s))
    point = {t: 1, s: 1 - sp.Rational(1, 10**8)}
    assert float(leading.subs(point)) == pytest.approx(float(kernel.subs(point).evalf(40)), rel=1e-6)


def test_steps_follow_the_model():
    assert "identically zero" in str(named("brownian")) and "g_lower_hat" in str(named("brownian"))
    assert "Laplace" not in str(named("collapsing"))
    assert "No closed form" in str(named("double-well"))
    assert "Z(x) = log(x)" in str(named("geometric"))
    assert "not shown to equal" in str(named("own algebra"))
    assert "No integral over the past" in str(derived())


def test_names_give_way():
    text = str(named("clashes"))
    assert all(f"{name} = " in text for name in ("mean", "Var", "pdf(x, t | y_, s_)", "S_upper(t)"))
    text = str(derived(drift="mu", lower="-a", upper="a", parameters={"mu": 1, "a": 2}))
    assert "The lower boundary is -a." in text and not re.search(r"_\b", text)


def test_users_text_stays_text():
    derivation = named("hostile")
    text, latex, page = str(derivation), derivation.to_latex(), derivation.to_html()
    assert "漢字" in text and "漢字" in page and "[U+6F22]" in latex
    assert all(control not in text + page for control in "\x1b\u202e")
    assert "<script" not in page and "&lt;script&gt;" in page and "http" not in page and "7*7" in page
    assert all(
        r"\input" not in source and "50%" not in source for source in (latex, derivation._repr_latex_())
    )


def test_formulas_are_written_as_a_person_would():
    neuron = {"drift": "(E_L - x)/tau_m + cos(t)", "parameters": ["E_L", "tau_m"]}
    assert "E_L*(1 - exp(-(t - s)/tau_m))" in str(derived(**neuron))
    bridge = derived(drift="-x/(T - t)", parameters=["T"])
    assert "V = (T - t)*(t - s)/(T - s)" in str(bridge)
    rates = derived(drift="theta0 - a*x", upper="2 + 0.001*k*t", parameters=["theta0", "a", "k"])
    assert "gamma_upper(t) = (theta0 - 2*a - 0.001*k - 0.001*a*k*t)/2" in str(rates)
    ramp = str(derived(upper="2 + min(max(t - 1, 0), 0.5)"))
    assert "gamma_upper(t) = -{0 if t < 1; 1 if t < 1.5; 0 otherwise}/2" in ramp
    assert factor_text(a + c) == "(a + c)"


def test_long_formulas_can_be_broken_where_a_sign_shows():
    names = [f"k{k}" for k in range(8)]
    derivation = derived(
        drift="+".join(f"{name}*sin({k + 1}*t)" for k, name in enumerate(names)), parameters=names
    )
    assert r"\allowbreak" not in derivation.to_latex() and r"\cdot" in derivation.to_latex()
    body = ElementTree.fromstring(re.search("<body>.*</body>", derivation.to_html(), re.S)[0])
    for span in body.iterfind(".//span[@class='wide']"):
        span.clear()
    assert max(len("".join(part.itertext()).replace("\u2062", "")) for part in body.iter("math")) < 45


def test_a_derivation_with_random_names_is_given_them():
    derivation = derived(drift="u - x + cos(t)*x*s", random={"u": "uniform", "s": "normal"})
    assert "for given u and s" in str(derivation) and {"u", "s", "s_"} <= derivation.symbols.keys()


def test_an_unwatched_boundary_is_shown_by_name():
    text = str(derived(drift="-x", upper="Piecewise((inf, t < 1), (2, True))"))
    assert "gamma_upper(t) = -b(t)/2" in text and "not watched" in text


LEAKY = {"drift": "mu - theta*x", "upper": "2 + t", "parameters": {"mu": 1, "theta": 2}}


def test_symbols_are_those_of_the_formulas():
    derivation = derived(**LEAKY)
    assert set(derivation.symbols) == {"x", "t", "y", "s", "mu", "theta"}
    assert derivation.transition_cdf.free_symbols == set(derivation.symbols.values())
    assert "r" in named("unspecified").symbols


def test_subs_gives_the_callers_symbols_and_values():
    users_x, users_t, rate = sp.symbols("x t rate")
    derivation = derived(**LEAKY).subs(users_x, users_t, theta=0, y=0, s=0)
    assert derivation.symbols == {"x": users_x, "t": users_t, "mu": symbol("mu")}
    brownian = sp.exp(-((users_x - 3 * users_t) ** 2) / (2 * users_t)) / sp.sqrt(2 * sp.pi * users_t)
    assert sp.simplify(derivation.subs(mu=3).transition_cdf.diff(users_x) - brownian) == 0
    gamma = derived(**LEAKY).subs(users_t, theta=2 * rate, mu=0.5).gamma["upper"]
    assert sp.expand(gamma - (sp.S.Half - 2 * rate * (2 + users_t) - 1) / 2) == 0
    assert "gamma_upper(t) = (mu - 1)/2" in str(derivation)


def test_subs_takes_functions():
    users_t, users_b = sp.Symbol("t"), sp.Function("b")
    derivation = derived(upper="b(t)", functions=["b"])
    assert derivation.subs(users_t, users_b).gamma["upper"] == -users_b(users_t).diff(users_t) / 2
    assert derivation.subs(b=2 + users_t**2).gamma["upper"] == -users_t


@pytest.mark.parametrize(
    ("symbols", "values", "words"),
    [
        ((sp.Symbol("tt"),), {}, "Did you mean 't'"),
        (({"mu": 1},), {}, "takes symbols"),
        ((), {"thetta": 1}, "Did you mean 'theta'"),
        ((), {"theta": float("nan")}, "theta: nan is not a finite"),
        ((), {"theta": sp.Symbol("x")}, "cannot depend on x"),
    ],
)
def test_subs_names_a_mistake(symbols, values, words):
    with pytest.raises(ModelError, match=words):
        derived(**LEAKY).subs(*symbols, **values)
