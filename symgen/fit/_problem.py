"""A model, an experiment and its trials: all that a log-likelihood needs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from symgen._solver import engine_of
from symgen.fit._design import Design
from symgen.fit._experiment import Experiment
from symgen.fit._records import Records
from symgen.fit._trials import Trials
from symgen.model._record import ModelRecord, formulas
from symgen.model._symbols import symbol
from symgen.runtime.batch._events import PerTrial, Request
from symgen.runtime.batch._inputs import held_for_ever
from symgen.runtime.methods._engine import Engine
from symgen.runtime.numerics._types import Array, Indices

_APPROXIMATE_TOL = 1e-7  # for the search, which only has to come near a maximum
_TRIALS_AT_ONCE = 250_000  # bounds the memory; evaluating so many takes far longer than solving again


@dataclass(frozen=True)
class FitProblem:
    model: ModelRecord
    experiment: Experiment
    trials: Trials
    design: Design
    tol: float
    target: str

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the cached solvers, which another process builds for itself."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def take(self, chosen: Indices) -> "FitProblem":
        return replace(self, trials=self.trials.take(chosen), design=self.design.take(chosen))

    def for_display(self) -> "FitProblem":
        """For a plot or a coarse comparison with the data, which evaluate at times other than the trials'.

        Each input keeps its last value for ever, and too many trials are replaced by a random sample.
        """
        held = {name: held_for_ever(data) for name, data in self.design.inputs.items()}
        problem = replace(self, design=replace(self.design, inputs=held)) if held else self
        if (count := self.design.count) <= _TRIALS_AT_ONCE:
            return problem
        return problem.take(np.sort(np.random.default_rng(0).integers(count, size=_TRIALS_AT_ONCE)))

    @cached_property
    def _chunks(self) -> list[tuple[slice, "FitProblem"]]:
        spans = [slice(k, k + _TRIALS_AT_ONCE) for k in range(0, self.design.count, _TRIALS_AT_ONCE)]
        return [
            (span, replace(self, trials=self.trials.take(span), design=self.design.chunk(span)))
            for span in spans
        ]

    @cached_property
    def in_formulas(self) -> list[str]:
        """The parameters on which the exit law depends."""
        every = formulas(self.model)
        return [name for name in self.model.parameters if any(formula.has(symbol(name)) for formula in every)]

    @cached_property
    def in_use(self) -> list[str]:
        """Those, and the parameters of the delay and the lapse."""
        others = {*self.in_formulas, *self.experiment.delay_names, *self.experiment.lapse.names}
        return [name for name in self.model.parameters if name in others]

    @cached_property
    def _rows(self) -> Indices:
        return self.design.rows(self.in_formulas)

    @cached_property
    def _engines(self) -> dict[bool, Engine]:
        """The solvers built so far, by whether they have gradients."""
        return {}

    def _engine(self, gradients: bool) -> Engine:
        """Values come from the solver with gradients once there is one, which saves compiling another."""
        engines = self._engines
        if True not in engines and gradients not in engines:
            engines[gradients] = engine_of(self.model, self.target, gradients)
        return engines[True in engines]

    def prepare_gradients(self) -> None:
        for _, chunk in self._chunks:
            chunk._engine(gradients=True)
        self._engine(gradients=True)

    def records(
        self, given: Mapping[str, PerTrial], wanted: Iterable[str] = (), is_approximate: bool = False
    ) -> tuple[Records, dict[str, PerTrial]]:
        """The likelihood at `given`, with derivatives in those `wanted`; and every parameter's value."""
        experiment, values, wanted = self.experiment, self.design.values(given), set(wanted)
        used = self.in_formulas
        indices = [k for k, name in enumerate(values) if name in wanted and name in used]
        request = Request(
            self._engine(bool(indices)),
            [
                *(value if name in used else 0.0 for name, value in values.items()),
                *self.design.inputs.values(),
            ],
            max(self.tol, _APPROXIMATE_TOL) if is_approximate else self.tol,
            indices,
            not wanted.isdisjoint(experiment.delay_names),
            None if any(isinstance(given.get(name), np.ndarray) for name in used) else self._rows,
        )
        delay, lapse = experiment.delay_at(values), experiment.lapse_at(values)
        wants_lapse = not wanted.isdisjoint(experiment.lapse.names)
        return Records(
            experiment, request, self.design.count, *delay, lapse, wants_lapse, is_approximate
        ), values

    def in_chunks(
        self, given: Mapping[str, PerTrial], names: Sequence[str] = (), is_approximate: bool = False
    ) -> Iterator[tuple[Array, list[Array]]]:
        """`pointwise` for one chunk of trials after another."""
        for span, chunk in self._chunks:
            sliced = {
                name: value[span] if isinstance(value, np.ndarray) else value for name, value in given.items()
            }
            yield chunk._all_at_once(sliced, names, is_approximate)

    def pointwise(
        self, given: Mapping[str, PerTrial], names: Sequence[str] = (), is_approximate: bool = False
    ) -> tuple[Array, list[Array]]:
        """Each trial's log-likelihood, and its derivative in each of `names`. `given` has been checked."""
        logs, scores = zip(*self.in_chunks(given, names, is_approximate))
        if len(logs) == 1:
            return logs[0], scores[0]
        return np.concatenate(logs), [np.concatenate(chunks) for chunks in zip(*scores)]

    def _all_at_once(
        self, given: Mapping[str, PerTrial], names: Sequence[str], is_approximate: bool
    ) -> tuple[Array, list[Array]]:
        experiment, design = self.experiment, self.design
        wanted = {design.parameter_of(name) for name in names}
        with np.errstate(all="ignore"):
            records, values = self.records(given, wanted, is_approximate)
            (logs, rows), by_lapse = records.of(self.trials)
            if not names:
                return logs, []
            parameters = list(values)
            derivatives = {parameters[k]: row for k, row in zip(records.request.wanted, rows)}
            # The chain rule, through the delay's two ends and the lapse.
            chained = [*zip(experiment.delay, rows[-2:])] if records.request.is_timed else []
            for formula, row in chained if by_lapse is None else [*chained, (experiment.lapse, by_lapse)]:
                for name in wanted.intersection(formula.names):
                    derivatives[name] = derivatives.get(name, 0.0) + row * formula(values, by=name)
            derivatives |= {name: np.zeros(design.count) for name in wanted - set(derivatives)}
            return logs, design.scores(names, derivatives)
