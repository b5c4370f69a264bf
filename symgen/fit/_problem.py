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
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.results._pieces import Array, Indices
from symgen.runtime.trials._events import PerTrial, Request
from symgen.runtime.trials._inputs import held_for_ever

_ROUGH_TOLERANCE = 1e-7
_TRIALS_AT_ONCE = 250_000  # bounds the memory; reading so many takes far longer than solving again


@dataclass(frozen=True)
class FitProblem:
    model: ModelRecord
    experiment: Experiment
    trials: Trials
    design: Design
    tol: float
    target: str

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def take(self, chosen: Indices) -> "FitProblem":
        return replace(self, trials=self.trials.take(chosen), design=self.design.take(chosen))

    def sketch(self) -> "FitProblem":
        """For a picture or a rough comparison: with few enough trials, and inputs that do not end."""
        held = {name: held_for_ever(own) for name, own in self.design.inputs.items()}
        problem = replace(self, design=replace(self.design, inputs=held)) if held else self
        if (count := self.design.count) <= _TRIALS_AT_ONCE:
            return problem
        return problem.take(np.sort(np.random.default_rng(0).integers(count, size=_TRIALS_AT_ONCE)))

    @cached_property
    def _parts(self) -> list[tuple[slice, "FitProblem"]]:
        spans = [slice(k, k + _TRIALS_AT_ONCE) for k in range(0, self.design.count, _TRIALS_AT_ONCE)]
        return [
            (own, replace(self, trials=self.trials.take(own), design=self.design.part(own))) for own in spans
        ]

    @cached_property
    def in_formulas(self) -> list[str]:
        every = formulas(self.model)
        return [name for name in self.model.parameters if any(own.has(symbol(name)) for own in every)]

    @cached_property
    def in_use(self) -> list[str]:
        others = {*self.in_formulas, *self.experiment.delay_names, *self.experiment.lapse.names}
        return [name for name in self.model.parameters if name in others]

    @cached_property
    def _rows(self) -> Indices:
        return self.design.rows(self.in_formulas)

    @cached_property
    def _engines(self) -> dict[bool, SolverBase]:
        return {}

    def _engine(self, gradients: bool) -> SolverBase:
        """Values come from the solver with gradients once there is one, which saves compiling another."""
        engines = self._engines
        if True not in engines and gradients not in engines:
            engines[gradients] = engine_of(self.model, self.target, gradients)
        return engines[True in engines]

    def prepare_gradients(self) -> None:
        for _, part in self._parts:
            part._engine(gradients=True)
        self._engine(gradients=True)

    def records(
        self, given: Mapping[str, PerTrial], wanted: Iterable[str] = (), is_rough: bool = False
    ) -> tuple[Records, dict[str, PerTrial]]:
        experiment, values, wanted = self.experiment, self.design.values(given), set(wanted)
        used = self.in_formulas
        indices = [k for k, name in enumerate(values) if name in wanted and name in used]
        request = Request(
            self._engine(bool(indices)),
            [
                *(value if name in used else 0.0 for name, value in values.items()),
                *self.design.inputs.values(),
            ],
            max(self.tol, _ROUGH_TOLERANCE) if is_rough else self.tol,
            indices,
            not wanted.isdisjoint(experiment.delay_names),
            None if any(isinstance(given.get(name), np.ndarray) for name in used) else self._rows,
        )
        delay, lapse = experiment.delay_at(values), experiment.lapse_at(values)
        wants_lapse = not wanted.isdisjoint(experiment.lapse.names)
        return Records(experiment, request, self.design.count, *delay, lapse, wants_lapse, is_rough), values

    def in_parts(
        self, given: Mapping[str, PerTrial], names: Sequence[str] = (), is_rough: bool = False
    ) -> Iterator[tuple[Array, list[Array]]]:
        """`pointwise` for one run of trials after another."""
        for span, part in self._parts:
            own = {
                name: value[span] if isinstance(value, np.ndarray) else value for name, value in given.items()
            }
            yield part._all_at_once(own, names, is_rough)

    def pointwise(
        self, given: Mapping[str, PerTrial], names: Sequence[str] = (), is_rough: bool = False
    ) -> tuple[Array, list[Array]]:
        """Each trial's log-likelihood, and its derivative in each of `names`. `given` has been checked."""
        logs, scores = zip(*self.in_parts(given, names, is_rough))
        if len(logs) == 1:
            return logs[0], scores[0]
        return np.concatenate(logs), [np.concatenate(own) for own in zip(*scores)]

    def _all_at_once(
        self, given: Mapping[str, PerTrial], names: Sequence[str], is_rough: bool
    ) -> tuple[Array, list[Array]]:
        experiment, design = self.experiment, self.design
        wanted = {design.owners.get(name, (name,))[0] for name in names}
        with np.errstate(all="ignore"):
            records, values = self.records(given, wanted, is_rough)
            (logs, rows), by_lapse = records.of(self.trials)
            if not names:
                return logs, []
            parameters = list(values)
            slopes = {parameters[k]: row for k, row in zip(records.request.wanted, rows)}
            chained = [*zip(experiment.delay, rows[-2:])] if records.request.is_timed else []
            for formula, row in chained if by_lapse is None else [*chained, (experiment.lapse, by_lapse)]:
                for name in wanted.intersection(formula.names):
                    slopes[name] = slopes.get(name, 0.0) + row * formula(values, by=name)
            slopes |= {name: np.zeros(design.count) for name in wanted - set(slopes)}
            return logs, design.scores(names, slopes)
