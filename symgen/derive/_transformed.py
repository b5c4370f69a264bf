"""Processes whose Lamperti transform has a linear drift, such as geometric Brownian motion."""

from symgen.derive._gaussian import gaussian_law
from symgen.derive._lamperti import transform
from symgen.derive._law import Law
from symgen.model._record import ModelRecord, boundaries
from symgen.model._unwatched import may_be_infinite


def recognise(model: ModelRecord) -> Law | None:
    process = transform(model)
    if process is None:
        return None
    covers_line = process.lamperti.image == "line"
    # A Gaussian would run past the end of Z's range, unless boundaries stop it first.
    if not covers_line and sum(not may_be_infinite(level) for level in boundaries(model).values()) < 2:
        return None
    alpha = process.constant(process.d_dz(process.drift))
    beta = None if alpha is None else process.constant(process.drift - alpha * process.lamperti.coordinate)
    if beta is None:
        return None
    note = (
        "In Lamperti's coordinate Z the drift is linear and the noise depends on time alone: Z is Gaussian."
    )
    return gaussian_law("transformed-gaussian", note, process.frame(alpha, beta), covers_line)
