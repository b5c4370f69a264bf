"""Random models with pieces and several time scales, their right gamma and kernel, and slips in those.

The slopes are written out here term by term, so the right algebra owes nothing to symgen's.
"""

import random
import re
from dataclasses import dataclass

from symgen import Model
from symgen.check._kernels import kernel_findings, user_kernel_findings
from symgen.check._proofs import Proofs
from symgen.check._run import algebra_findings
from symgen.check._trial import Trial
from symgen.derive._derivation import derive

# A term and its slope, with a height h, a time c and a width w.
BOUNDARY_TERMS = [
    ("{h}*exp(-t/{w})", "-{h}/{w}*exp(-t/{w})"),
    ("{h}*min(max((t - {c})/{w}, 0), 1)", "Piecewise(({h}/{w}, {c} < t < {c} + {w}), (0, True))"),
    ("{h}*exp(-((t - {c})/{w})**2)", "-2*{h}*(t - {c})/{w}**2*exp(-((t - {c})/{w})**2)"),
    ("{h}*tanh((t - {c})/{w})", "{h}/{w}/cosh((t - {c})/{w})**2"),
    (
        "{h}*max(0, 1 - ((t - {c})/{w})**2)",
        "Piecewise((-2*{h}*(t - {c})/{w}**2, abs(t - {c}) < {w}), (0, True))",
    ),
    ("{h}/(1 + t/{w})", "-{h}/{w}/(1 + t/{w})**2"),
]
DRIFT_TERMS = [
    "Piecewise(({h}, {c} < t < {c} + {w}), (0, True))",
    "Piecewise((0, t < {c}), ({h}, t < {c} + {w}), (-{h}, t < {c} + 2*{w}), (0, True))",
    "{h}*Heaviside(t - {c})*exp(-(t - {c})/{w})",
    "{h}*exp(-t/{w})",
    "{h}*exp(-((t - {c})/{w})**2)",
    "Piecewise(({h}, (t - {c})**2 < {w}**2), (0, True))",
]
# The drift around its terms in t, the noise, and the drift less a quarter of the variance's slope.
PROCESSES = {
    "brownian": ("{u}", "1", "{u}"),
    "leaky": ("{u} - x", "1", "{u} - {b}"),
    "geometric": ("({u})*x", "x/2", "({u})*{b} - {b}/8"),
    "general": ("{u} - x**3", "1", "{u} - {b}**3"),
}
FORMS = {
    "gamma": "(({carried}) - ({slope}))/2",
    "weights": "dFdt + f*(({carried}) - ({slope}))/2",
    "moments": "f*((({slope}) - ({carried}))/2 - (b(t) - m)/(2*V))",
    "integral": "f*((({slope}) - ({carried}))/2 - (b(t) - y - integral({forcing}, r = s..t))/(2*(t - s)))",
}
FORMS_OF = {
    "brownian": list(FORMS),
    "leaky": ["gamma", "weights", "moments"],
    "geometric": ["gamma", "weights"],
    "general": ["gamma", "weights"],
}


@dataclass(frozen=True)
class Term:
    text: str
    numbers: dict

    def written(self):
        return self.text.format(**{name: f"({value})" for name, value in self.numbers.items()})

    def slipped(self, chance):
        """Left out, with the other sign, or with one of its numbers slightly off."""
        name = chance.choice([name for name in "hcw" if f"{{{name}}}" in self.text])
        nudge = f"{self.numbers['w']}/7" if name == "c" else f"{self.numbers[name]}/1000"
        changes = [{"h": 0}, {"h": f"-{self.numbers['h']}"}, {name: f"{self.numbers[name]} + {nudge}"}]
        return Term(self.text, self.numbers | chance.choice(changes))


class Case:
    def __init__(self, seed):
        self._chance = chance = random.Random(seed)
        self.process, horizon = chance.choice(list(PROCESSES)), chance.choice([1, 5, 40, 2000])
        parameters = {}

        def numbers():
            drawn = {
                "h": f"{chance.uniform(0.05, 0.3):.2f}",
                "c": f"{horizon * chance.choice([1, 1, 1e-2]) * chance.uniform(0.15, 0.7):.4g}",
                "w": f"{horizon * 10 ** chance.uniform(-6, -1):.2g}",
            }
            if chance.random() < 0.4:
                name = chance.choice("hcw")
                parameters[f"{name}{len(parameters)}"] = float(drawn[name])
                drawn[name] = list(parameters)[-1]
            return drawn

        shapes = [(shape, numbers()) for shape in chance.sample(BOUNDARY_TERMS, chance.randint(1, 2))]
        level = " + ".join(["2", *(Term(shape[0], drawn).written() for shape, drawn in shapes)])
        self._slopes = [Term(shape[1], drawn) for shape, drawn in shapes]
        self._drifts = [Term(text, numbers()) for text in chance.sample(DRIFT_TERMS, chance.randint(1, 2))]
        drift, noise, _ = PROCESSES[self.process]
        self.model = Model(
            drift=drift.format(u=_sum(self._drifts)),
            diffusion=noise,
            upper=level,
            lower=chance.choice([None, 0.25]),
            x0=1,
            t_max=horizon,
            parameters=parameters,
        )

    def _algebra(self, form, slopes, drifts, forcing):
        text = FORMS[form].format(
            carried=PROCESSES[self.process][2].format(u=_sum(drifts), b="b(t)"),
            slope=_sum(slopes),
            forcing=re.sub(r"\bt\b", "r", _sum(forcing)),
        )
        return {"gamma" if form == "gamma" else "kernel": {"upper": text}}

    def right(self):
        forms = FORMS_OF[self.process]
        return [self._algebra(form, self._slopes, self._drifts, self._drifts) for form in forms]

    def wrong(self):
        chance = self._chance
        form = chance.choice(FORMS_OF[self.process])
        groups = [list(self._slopes), list(self._drifts), list(self._drifts)]
        group = chance.choice(groups if form == "integral" else groups[:2])
        k = chance.randrange(len(group))
        group[k] = group[k].slipped(chance)
        return self._algebra(form, *groups)

    def findings(self, algebra, only_own=False):
        """Those of `check` on the algebra, without its comparisons of solvers."""
        trial = Trial(derive(self.model._with_algebra(**algebra)))
        if not only_own:
            return algebra_findings(trial)
        if "gamma" in algebra:
            return [next(kernel_findings(trial, Proofs(trial.derivation), "upper"))]
        return list(user_kernel_findings(trial, Proofs(trial.derivation), "upper"))


def _sum(terms):
    return " + ".join(term.written() for term in terms)
