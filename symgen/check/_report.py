"""What a check found, for a program, a terminal and a notebook."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from html import escape
from typing import Any, Literal

import sympy as sp

from symgen.present._spelling import visible
from symgen.present._text import formula_text

Status = Literal["proved", "confirmed", "refuted", "undecided"]
Behaviour = Literal["vanishes", "bounded", "singular"]

_WIDTH, _INDENT = 80, " " * 13


@dataclass(frozen=True)
class Finding:
    """One claim: proved symbolically, confirmed numerically, refuted at a point, or undecided."""

    claim: str
    status: Status
    detail: str
    side: str | None = None
    residual: float | None = None
    point: Mapping[str, float] | None = None
    behaviour: Behaviour | None = None  # of a self-kernel at s = t
    coefficient: sp.Expr | None = None  # of f in a self-kernel at s = t: its singular term
    gamma: sp.Expr | None = None  # the one for which dF/dt + gamma f is not singular
    factor: sp.Expr | None = None  # a valid kernel over dF/dt + gamma f + eta (mass beyond)
    yours: bool = False  # whether it is about a gamma, an eta or a kernel of the user's

    @property
    def passed(self) -> bool:
        return self.status in ("proved", "confirmed")


@dataclass(frozen=True, repr=False)
class Report:
    """The findings, and in `not_checked` each claim that does not apply to the model, with the reason."""

    findings: tuple[Finding, ...]
    not_checked: Mapping[str, str]

    @property
    def passed(self) -> bool:
        return bool(self.findings) and all(finding.passed for finding in self.findings)

    def __bool__(self) -> bool:
        return self.passed

    def __iter__(self) -> Iterator[Finding]:
        return iter(self.findings)

    def _summary(self) -> str:
        counts = Counter(finding.status for finding in self)
        parts = [f"{count} {status}" for status, count in sorted(counts.items())]
        parts += [f"{len(self.not_checked)} not checked"] if self.not_checked else []
        return f"{'Passed' if self.passed else 'NOT PASSED'}: {', '.join(parts)}."

    def _rows(self) -> Iterator[tuple[str, str, str]]:
        for finding in self:
            is_unmarked = finding.yours and not finding.claim.startswith("your")
            claim = f"with your gamma or eta, {finding.claim}" if is_unmarked else finding.claim
            claim = f"{finding.side}: {claim}" if finding.side else claim
            status = finding.status if finding.passed else finding.status.upper()
            yield status, claim, visible(f"{finding.detail} {residual_text(finding)}".strip())
        shared: dict[str, list[str]] = {}
        for claim, reason in self.not_checked.items():
            shared.setdefault(reason, []).append(claim)
        for reason, claims in shared.items():
            yield "not checked", "; ".join(claims), visible(reason)

    def __repr__(self) -> str:
        lines = []
        for status, claim, detail in self._rows():
            lines += _wrapped(claim, status.ljust(len(_INDENT)), _INDENT)
            lines += _wrapped(detail, _INDENT + "  ", _INDENT + "  ")
        return "\n".join([*lines, "", self._summary()])

    def _repr_html_(self) -> str:
        rows = (
            "<tr>" + "".join(f'<td style="text-align:left">{escape(cell)}</td>' for cell in row) + "</tr>"
            for row in self._rows()
        )
        return f"<table>{''.join(rows)}</table><p><strong>{escape(self._summary())}</strong></p>"

    def _as_dict(self) -> dict[str, Any]:
        findings = [
            {field.name: _plain(getattr(finding, field.name)) for field in fields(finding)}
            | {"passed": finding.passed}
            for finding in self
        ]
        return {"passed": self.passed, "findings": findings, "not_checked": dict(self.not_checked)}


def residual_text(finding: Finding) -> str:
    if finding.passed or finding.residual is None:
        return ""
    place = ", ".join(f"{name} = {value:.12g}" for name, value in (finding.point or {}).items())
    return f"The residual is {finding.residual:.3g}{' at ' * bool(place)}{place}."


def _wrapped(text: str, first: str, rest: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)


def _plain(value: object) -> object:
    if isinstance(value, sp.Basic):
        return formula_text(value)
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
