"""The lines with which a module opens: the model, and the equation or the series that it solves."""

from symgen.codegen._printer import plain
from symgen.derive._derivation import DerivationRecord
from symgen.model._symbols import x


def in_docstring(text: str) -> str:
    """The user's text, unable to end a docstring or to hide in it."""
    escaped = "".join(
        c if c.isprintable() and c != "\\" else c.encode("unicode_escape").decode() for c in text
    )
    return escaped.replace('"', '\\"').strip()


def model_lines(derivation: DerivationRecord) -> list[str]:
    model, frame = derivation._model, derivation._law.frame
    start = f"= {plain(model.x0)}"
    if model.x0_range is not None:
        start = (
            f"in [{', '.join(map(plain, model.x0_range))}], with density ~ {plain(model.x0_density or x**0)}"
        )
    lines = [f"dX = ({plain(model.drift)}) dt + ({plain(model.diffusion)}) dW,    X({model.t0:.15g}) {start}"]
    lines += [
        f"{side} boundary = {plain(boundary.level)}" for side, boundary in derivation._boundaries.items()
    ]
    if frame.coordinate != x:
        lines.append(f"solved in Z = {plain(frame.coordinate)}")
    return lines
