"""Redraws the five result figures of Sacerdote, Telve and Zucca, and repeats their table of errors.

python examples/paper_figures.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

from symgen import Model, generic

EXAMPLES = Path(__file__).parent
# file name -> model, parameters, title, whether the paper draws the copula
FIGURES = {
    "brownian_symmetric": ("brownian", {"b": 1}, "Brownian motion, boundaries -1 and 1", True),
    "brownian_asymmetric": ("brownian", {"b": 1.5}, "Brownian motion, boundaries -1 and 1.5", True),
    "cosine": ("cosine", {}, "Brownian motion, boundaries ±(1 + 0.1 cos πt)", False),
    "ou_symmetric": ("ornstein_uhlenbeck", {"b": 1}, "Ornstein-Uhlenbeck, θ = 10, boundaries -1 and 1", True),
    "ou_asymmetric": (
        "ornstein_uhlenbeck",
        {"b": 1.5},
        "Ornstein-Uhlenbeck, θ = 10, boundaries -1 and 1.5",
        True,
    ),
}
PUBLISHED = {"generic.euler": (3.23e-6, 5.11e-8), "generic.laplace": (6.02e-19, 9.83e-20)}


def image_series(times: np.ndarray, distance: float, width: float) -> np.ndarray:
    """The closed form for Brownian motion that starts `distance` from one side of a strip."""
    images = distance + 2 * width * np.arange(-50, 51)[:, None]
    return (images * np.exp(-(images**2) / (2 * times))).sum(axis=0) / np.sqrt(2 * np.pi * times**3)


def mean_squared_errors() -> dict[str, list[float]]:
    """At the lower and the upper boundary, for a = -1, b = 2 and t = 0.01, 0.02, ..., 10."""
    model, times = Model(drift=0, diffusion=1, lower=-1, upper=2, x0=0, t_max=10), np.arange(1, 1001) / 100
    exact = {"lower": image_series(times, 1, 3), "upper": image_series(times, 2, 3)}
    solutions = {
        "generic.euler": generic.euler(model, step=0.01),
        "generic.laplace": generic.laplace(model),
        "generated, tol=1e-12": model.solve(tol=1e-12),
    }
    return {
        name: [np.mean((own.pdf(times, side) - exact[side]) ** 2) for side in exact]
        for name, own in solutions.items()
    }


def draw(folder: Path) -> None:
    from matplotlib.figure import Figure

    folder.mkdir(parents=True, exist_ok=True)
    for name, (example, parameters, title, with_copula) in FIGURES.items():
        law, rows = Model.from_file(EXAMPLES / f"{example}.toml").joint(**parameters), 1 + with_copula
        figure = Figure(figsize=(9.5, 4 * rows), layout="constrained")
        for row in range(rows):
            law.plot(
                figure.add_subplot(rows, 2, 2 * row + 1, projection="3d"), copula=bool(row), surface=True
            )
            law.plot(figure.add_subplot(rows, 2, 2 * row + 2), copula=bool(row))
        figure.suptitle(title)
        figure.savefig(folder / f"{name}.png", dpi=80)
        print(f"Wrote {folder / name}.png")


if __name__ == "__main__":
    draw(Path(sys.argv[1] if len(sys.argv) > 1 else "out"))
    print(f"\n{'mean squared error':22}{'lower':>10}{'published':>11}{'upper':>11}{'published':>11}")
    for name, errors in mean_squared_errors().items():
        published = [f"{error:.2e}" for error in PUBLISHED.get(name, ())] or ["-", "-"]
        print(f"{name:22}{errors[0]:10.2e}{published[0]:>11}{errors[1]:11.2e}{published[1]:>11}")
