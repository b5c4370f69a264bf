"""Seeded random models, each with a reference that shares nothing with the generated solver.

Every kind draws its shape in natural units, then units of length (1e-6 to 1e6) and of time (1e-4 to 1e4).
"""

from functools import cache

import numpy as np
from closed_forms import brownian, error_against, on_clock, probing_times, strip
from scipy.special import erf, gamma, gammainc

from symgen import AccuracyError, Model, generic


class Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.length, self.time = self.size(1e-6, 1e6), self.size(1e-4, 1e4)
        self.speed, self.noise = self.length / self.time, self.length / np.sqrt(self.time)

    def size(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def signed(self, low, high):
        return self.size(low, high) * float(self.rng.choice([-1, 1]))


# Each kind returns the model's formulas, its parameter values, its horizon, and its law or None.


def drifting_strip(d):
    below, above, mu = d.size(1e-4, 3), d.size(1e-2, 3), d.signed(1e-3, 300)
    values = {"mu": mu * d.speed, "sigma": d.noise, "a": -below * d.length, "b": above * d.length}
    horizon = (below + above) ** 2 * d.size(1e-2, 300) * d.time
    keys = {"drift": "mu", "diffusion": "sigma", "lower": "a", "upper": "b"}
    return keys, values, horizon, lambda t: on_clock(strip(t / d.time, below, above, mu), 1 / d.time)


def geometric_strip(d):
    below, above, mu, sigma, r = (
        d.size(1e-2, 2),
        d.size(1e-2, 2),
        d.signed(1e-2, 3),
        d.size(0.03, 3),
        d.signed(1e-3, 0.3),
    )
    keys = {
        "drift": "mu*x",
        "diffusion": "sigma*x",
        "lower": "a*exp(r*t)",
        "upper": "b*exp(r*t)",
        "x0": "start",
    }
    values = {"mu": mu / d.time, "sigma": sigma / np.sqrt(d.time), "r": r / d.time, "start": d.length}
    values |= {"a": d.length * np.exp(-below), "b": d.length * np.exp(above)}
    horizon = min(((below + above) / sigma) ** 2 * d.size(0.03, 30), 100) * d.time
    drift = (mu - r - sigma**2 / 2) / sigma
    return (
        keys,
        values,
        horizon,
        lambda t: on_clock(strip(t / d.time, below / sigma, above / sigma, drift), 1 / d.time),
    )


def _clocked_strip(d, shape, values, horizon, rate, clock):
    """Drift and variance both follow `shape`, so this is Brownian motion on another clock."""
    below, above, mu = d.size(0.1, 3), d.size(0.1, 3), d.signed(1e-2, 5)
    keys = {"drift": f"mu*({shape})", "variance": f"sigma**2*({shape})", "lower": "a", "upper": "b"}
    values |= {"mu": mu * d.speed, "sigma": d.noise, "a": -below * d.length, "b": above * d.length}
    return (
        keys,
        values,
        horizon * d.time,
        lambda t: on_clock(strip(clock(t / d.time), below, above, mu), rate(t / d.time) / d.time),
    )


def oscillating_noise(d):
    depth, omega = d.size(0.01, 0.95), d.size(0.1, 100)
    return _clocked_strip(
        d,
        "1 + depth*sin(omega*t)",
        {"depth": depth, "omega": omega / d.time},
        d.size(0.1, 10),
        lambda t: 1 + depth * np.sin(omega * t),
        lambda t: t + 2 * depth * np.sin(omega * t / 2) ** 2 / omega,
    )


def late_pulse(d):
    rest, centre, width, dose = d.size(1e-4, 1), d.size(0.1, 30), d.size(1e-4, 0.1), d.size(1e-3, 3)
    height = dose / (width * np.sqrt(np.pi))
    values = {"rest": rest, "height": height, "centre": centre * d.time, "width": width * d.time}
    return _clocked_strip(
        d,
        "rest + height*exp(-((t - centre)/width)**2)",
        values,
        centre * d.size(1.1, 10),
        lambda t: rest + height * np.exp(-(((t - centre) / width) ** 2)),
        lambda t: rest * t + dose / 2 * (erf((t - centre) / width) + erf(centre / width)),
    )


def switching_noise(d):
    on, lasting, factor = d.size(0.01, 2), d.size(1e-4, 1), d.size(1e-2, 100)
    values = {"on": on * d.time, "off": (on + lasting) * d.time, "factor": factor}
    return _clocked_strip(
        d,
        "Piecewise((factor, on < t < off), (1, True))",
        values,
        (on + lasting) * d.size(1.1, 10),
        lambda t: np.where((t > on) & (t < on + lasting), factor, 1.0),
        lambda t: t + (factor - 1) * np.clip(t - on, 0, lasting),
    )


def breathing_strip(d):
    """Boundaries that follow an Ornstein-Uhlenbeck process's mean: a fixed strip, on Doob's clock."""
    below, above, alpha = d.size(0.05, 3), d.size(0.05, 3), d.signed(1e-3, 10)
    keys = {"drift": "alpha*x", "diffusion": "sigma", "lower": "a*exp(alpha*t)", "upper": "b*exp(alpha*t)"}
    values = {"alpha": alpha / d.time, "sigma": d.noise, "a": -below * d.length, "b": above * d.length}
    horizon = min(d.size(0.05, 30), (3 if alpha < 0 else 100) / abs(alpha))

    def law(t):
        exponent = -2 * alpha * t / d.time
        return on_clock(strip(-np.expm1(exponent) / (2 * alpha), below, above), np.exp(exponent) / d.time)

    return keys, values, horizon * d.time, law


def image_boundary(d):
    """Daniels' boundary: where two images, of weights p and q, cancel the free density."""
    a, p, q = d.size(0.1, 10), d.size(0.01, 10), d.size(0.01, 10)
    keys = {"drift": "0", "diffusion": "sigma"}
    keys["upper"] = "a/2 - sigma**2*t/a*log(p/2 + sqrt(p**2/4 + q*exp(-a**2/(sigma**2*t))))"

    def law(t):
        t = t / d.time
        level = a / 2 - t / a * np.log(p / 2 + np.sqrt(p**2 / 4 + q * np.exp(-(a**2) / t)))
        scores = [(weight, (level - image) / np.sqrt(t)) for weight, image in ((1, 0), (-p, a), (-q, 2 * a))]
        pdf = sum(weight * z * np.exp(-(z**2) / 2) for weight, z in scores) / (2 * t * np.sqrt(2 * np.pi))
        return {
            "upper": (pdf / d.time, 1 - sum(weight * (1 + erf(z / np.sqrt(2))) / 2 for weight, z in scores))
        }

    return keys, {"sigma": d.noise, "a": a * d.length, "p": p, "q": q}, a**2 * d.size(0.03, 100) * d.time, law


def threshold_at_the_mean(d):
    distance, tau = d.size(1e-3, 300), d.size(0.1, 10)
    keys = {"drift": "(b - x)/tau", "diffusion": "sigma", "upper": "b"}
    values = {"b": distance * d.length, "tau": tau * d.time, "sigma": d.noise}

    def law(t):
        exponent = np.minimum(2 * t / (tau * d.time), 200)
        return on_clock(
            {"upper": brownian(tau * np.expm1(exponent) / 2, distance)}, np.exp(exponent) / d.time
        )

    return keys, values, tau * d.size(1, 3000) * d.time, law


def bessel_strip(d):
    """In three dimensions, the radius is Brownian motion weighted by where it ends."""
    low, high = 1 / (1 + d.size(1e-2, 100)), 1 + d.size(1e-2, 10)
    keys = {"drift": "sigma**2/x", "diffusion": "sigma", "lower": "a", "upper": "b", "x0": "start"}
    values = {"sigma": d.noise, "a": low * d.length, "b": high * d.length, "start": d.length}

    def law(t):
        sides = on_clock(strip(t / d.time, 1 - low, high - 1), 1 / d.time)
        return {
            side: (level * sides[side][0], level * sides[side][1])
            for side, level in (("lower", low), ("upper", high))
        }

    return keys, values, (high - low) ** 2 * d.size(0.03, 30) * d.time, law


def exponent_near_one(d):
    """So close to geometric Brownian motion that the difference is below any tol."""
    keys, values, horizon, law = geometric_strip(d)
    keys["diffusion"] = "sigma*start*(x/start)**beta"
    return keys, values | {"beta": 1 + d.signed(1e-17, 2e-14)}, horizon, law


def shifted_noise(d):
    """1 + k x is geometric Brownian motion, for k of either sign and any size."""
    below, above, k = d.size(0.05, 2), d.size(0.05, 2), d.signed(1e-18, 0.45)
    keys = {"drift": "0", "diffusion": "sigma*(1 + k*x)", "lower": "a", "upper": "b"}
    values = {"sigma": d.noise, "k": k / d.length, "a": -below * d.length, "b": above * d.length}
    ends = -np.log1p(-k * below) / k, np.log1p(k * above) / k
    horizon = (below + above) ** 2 * d.size(0.03, 30) * d.time
    return keys, values, horizon, lambda t: on_clock(strip(t / d.time, *ends, -k / 2), 1 / d.time)


def flat_topped_pulse(d):
    """Its slope is zero at its centre. It may come when next to no path is left."""
    centre, width, dose = d.size(0.1, 30), d.size(1e-5, 1e-2), d.size(1e-3, 3)
    height = dose / (2 * gamma(1.25) * width)
    values = {"height": height, "centre": centre * d.time, "width": width * d.time}

    def clock(t):
        return t + dose / 2 * (1 + np.sign(t - centre) * gammainc(0.25, ((t - centre) / width) ** 4))

    return _clocked_strip(
        d,
        "1 + height*exp(-((t - centre)/width)**4)",
        values,
        centre * d.size(1.3, 10),
        lambda t: 1 + height * np.exp(-(((t - centre) / width) ** 4)),
        clock,
    )


def singular_noise(d):
    power = d.size(0.3, 3)
    values = {"power": power, "unit": d.time}
    rate, clock = (lambda t: power * t ** (power - 1)), (lambda t: t**power)
    distance = d.size(0.1, 3)
    keys = {"drift": "0", "variance": "sigma**2*power*(t/unit)**(power - 1)", "upper": "b"}
    values |= {"sigma": d.noise, "b": distance * d.length}
    horizon = (distance**2 * d.size(0.1, 100)) ** (1 / power) * d.time
    return (
        keys,
        values,
        horizon,
        lambda t: on_clock({"upper": brownian(clock(t / d.time), distance)}, rate(t / d.time) / d.time),
    )


def spiked_start(d):
    place, width, weight, mu = d.signed(0.01, 0.4), d.size(1e-5, 1e-2), d.size(0.01, 10), d.signed(0.01, 3)
    keys = {
        "drift": "mu",
        "diffusion": "sigma",
        "lower": "-B",
        "upper": "B",
        "x0": None,
        "x0_range": ("-B/2", "B/2"),
    }
    keys["x0_density"] = "1 + height*exp(-((x - place)/width)**2)"
    values = {"mu": mu * d.speed, "sigma": d.noise, "B": d.length, "place": place * d.length}
    values |= {"width": width * d.length, "height": weight / (width * np.sqrt(np.pi))}
    (even, even_weights), (spike, spike_weights) = (
        np.polynomial.legendre.leggauss(40),
        np.polynomial.hermite.hermgauss(12),
    )
    starts = np.append(even / 2, place + width * spike)
    weights = np.append(even_weights / 2, weight * spike_weights / np.sqrt(np.pi)) / (1 + weight)

    def law(t):
        each = [strip(t / d.time, 1 + start, 1 - start, mu) for start in starts]
        mixed = {side: np.tensordot(weights, [own[side] for own in each], 1) for side in each[0]}
        return on_clock(mixed, 1 / d.time)

    return keys, values, d.size(0.3, 4) * d.time, law


def floor_near_zero(d):
    """The square of Brownian motion, which would reflect at zero."""
    floor = d.size(1e-8, 0.5)
    keys = {"drift": "sigma**2/4", "diffusion": "sigma*sqrt(x)", "lower": "a", "x0": "start"}
    values = {"sigma": np.sqrt(d.speed), "a": floor * d.length, "start": d.length}
    distance = 2 * (1 - np.sqrt(floor))
    return (
        keys,
        values,
        d.size(1, 1e7) * d.time,
        lambda t: on_clock({"lower": brownian(t / d.time, distance)}, 1 / d.time),
    )


def leaky_collapse(d):
    keys = {
        "drift": "mu - leak*x",
        "diffusion": "sigma",
        "lower": "-B*exp(-k*t)",
        "upper": "B*exp(-k*t)",
        "x0": "w*B",
    }
    values = {"mu": d.signed(0.01, 20) * d.speed, "leak": d.signed(1e-3, 10) / d.time, "sigma": d.noise}
    values |= {"B": d.size(0.2, 3) * d.length, "k": d.size(0.01, 10) / d.time, "w": d.signed(0.01, 0.95)}
    return keys, values, d.size(0.3, 30) * d.time, None


def periodic_neuron(d):
    keys = {"drift": "(mu + depth*sin(omega*t) - x)/tau", "diffusion": "sigma", "upper": "b"}
    values = {
        "mu": d.size(0.6, 5) * d.length,
        "depth": d.size(0.01, 2) * d.length,
        "omega": d.size(0.1, 10) / d.time,
    }
    values |= {"tau": d.time, "sigma": d.size(0.05, 3) * d.noise, "b": d.length}
    return keys, values, d.size(2, 20) * d.time, None


def pulse_and_ramp(d):
    keys = {
        "drift": "mu + push*Heaviside(t - on)*Heaviside(off - t) - leak*x",
        "diffusion": "sigma",
        "lower": "-B",
    }
    keys["upper"] = "B - slope*max(t - bend, 0)"
    on = d.size(0.02, 1)
    values = {
        "mu": d.signed(0.01, 3) * d.speed,
        "push": d.signed(0.1, 50) * d.speed,
        "leak": d.size(1e-3, 3) / d.time,
    }
    values |= {"on": on * d.time, "off": (on + d.size(1e-3, 1)) * d.time, "bend": d.size(0.02, 2) * d.time}
    values |= {"sigma": d.noise, "B": d.size(0.3, 3) * d.length, "slope": d.signed(0.03, 10) * d.speed}
    return keys, values, d.size(0.5, 5) * d.time, None


def square_root(d):
    keys = {"drift": "kappa*(theta - x)", "diffusion": "sigma*sqrt(x)", "upper": "b", "x0": "start"}
    values = {"kappa": d.size(0.03, 10) / d.time, "theta": d.size(0.3, 5) * d.length, "start": d.length}
    values |= {"sigma": d.size(0.2, 3) * np.sqrt(d.speed), "b": (1 + d.size(0.03, 2)) * d.length}
    if d.rng.random() < 0.5:
        keys["lower"], values["a"] = "a", d.size(0.01, 0.9) * d.length
    return keys, values, d.size(0.3, 100) * d.time, None


def elastic_variance(d):
    keys = {
        "drift": "r*x",
        "diffusion": "sigma*start*(x/start)**beta",
        "lower": "a",
        "upper": "b",
        "x0": "start",
    }
    values = {
        "r": d.signed(0.01, 2) / d.time,
        "sigma": d.size(0.1, 2) / np.sqrt(d.time),
        "beta": 1 + d.signed(0.02, 1.5),
    }
    values |= {"start": d.length, "a": d.size(0.2, 0.95) * d.length, "b": (1 + d.size(0.05, 2)) * d.length}
    return keys, values, d.size(0.3, 30) * d.time, None


def double_well(d):
    keys = {
        "drift": "k*x*(1 - (x/L)**2) + push*cos(omega*t)",
        "diffusion": "sigma",
        "lower": "a",
        "upper": "b",
    }
    values = {
        "k": d.size(0.1, 5) / d.time,
        "L": d.length,
        "push": d.size(0.01, 2) * d.speed,
        "omega": d.size(0.1, 5) / d.time,
    }
    values |= {
        "sigma": d.size(0.4, 3) * d.noise,
        "a": -d.size(0.3, 1.6) * d.length,
        "b": d.size(0.3, 1.6) * d.length,
    }
    return keys, values, d.size(0.3, 10) * d.time, None


CLOSED = [
    drifting_strip,
    geometric_strip,
    oscillating_noise,
    late_pulse,
    switching_noise,
    breathing_strip,
    image_boundary,
    threshold_at_the_mean,
    bessel_strip,
    exponent_near_one,
    shifted_noise,
    flat_topped_pulse,
    singular_noise,
    spiked_start,
    floor_near_zero,
]
NUMERICAL = [leaky_collapse, periodic_neuron, pulse_and_ramp, square_root, elastic_variance, double_well]


def _law_error(solution, values, law):
    times = probing_times(solution)
    # At a jump itself, either side's value is right.
    for jump in (values[name] for name in ("on", "off") if name in values):
        times = times[np.abs(times - jump) > 1e-12 * jump]
    return error_against(solution, times, law(times))


def _window_error(solution, draw, law):
    """Of `expect` on a window that holds a little more than the stated least share of the mass."""
    side = max(solution.sides, key=solution.probability)
    level = draw.rng.uniform(0.05, 0.9) * solution.probability(side)
    ends = solution.quantile([level, level + 2e-4 * solution.probability(side)], side)
    inside = solution.expect(lambda t: (t > ends[0]) & (t < ends[1]), side)
    return abs(inside - np.diff(law(ends)[side][1])[0]) / 2


def _slope_error(seed, target, tailor, tol):
    """Of the derivative in the depth of a wave that is not there, over what is promised for it."""
    draw = Draw(seed)
    omega, horizon, below, mu = draw.size(1, 100), draw.size(0.3, 10), draw.size(0.3, 3), draw.signed(0.01, 3)
    keys = {"drift": "mu*(1 + A*sin(w*t))", "variance": "1 + A*sin(w*t)", "lower": "a", "upper": "1"}
    solver = _model(tuple(keys.items()), ("A", "w", "mu", "a")).compile(target, gradients=True, tailor=tailor)
    gradient = solver.gradient(horizon, tol, A=0, w=omega, mu=mu, a=-below)
    t = np.linspace(0, horizon, 500)[1:]

    def density(depth):
        clock = t + 2 * depth * np.sin(omega * t / 2) ** 2 / omega
        return np.array([pdf for pdf, _ in strip(clock, below, 1, mu).values()]) * (
            1 + depth * np.sin(omega * t)
        )

    exact = (8 * (density(5e-4) - density(-5e-4)) - density(1e-3) + density(-1e-3)) / 6e-3
    found = np.array([gradient.pdf(t, side)["A"] for side in ("lower", "upper")])
    promise = max(100 * tol, 1e-6 * (gradient.method == "differences"))
    return np.abs(found - exact).max() / max(np.abs(exact).max(), density(0).max()) / promise


KINDS = {"closed": [*CLOSED, _slope_error], "numerical": NUMERICAL}


@cache
def _model(keys, names):
    return Model(**{"x0": 0, **dict(keys)}, parameters=list(names))


def solved(seed, kind, target="numpy", tailor=False):
    """The model with its values, tol, the solution, and the law or None."""
    draw = Draw(seed)
    keys, values, horizon, law = kind(draw)
    tol, model = draw.size(1e-10 if law else 1e-8, 1e-2), _model(tuple(keys.items()), tuple(values))
    return model, values, tol, model.compile(target, tailor=tailor).solve(horizon, tol, **values), law


def trial(seed, target="numpy", group="closed"):
    """The kind's name, and the error over tol; "refused"; or "unchecked" where the reference refuses.

    Every third round of the kinds takes the short cuts, and the others try the march on the same problems.
    """
    round_, index = divmod(seed, len(KINDS[group]))
    kind, tailor = KINDS[group][index], round_ % 3 == 0
    try:
        if kind is _slope_error:
            return "slope_of_a_wave", kind(seed, target, tailor, Draw(seed + 1).size(1e-10, 1e-4))
        model, values, tol, solution, law = solved(seed, kind, target, tailor)
        if law:
            has_window = round_ % 8 == 0 and solution.probability() > 1e-3
            window = _window_error(solution, Draw(seed), law) if has_window else 0.0
            return kind.__name__, max(_law_error(solution, values, law), window) / tol
    except AccuracyError:
        return kind.__name__, "refused"
    try:
        reference = generic.kolmogorov(
            model.with_parameters(**values), min(tol / 4, 1e-4), t_max=solution.t_max
        )
    except AccuracyError:
        return kind.__name__, "unchecked"
    times = np.append(probing_times(solution), probing_times(reference))
    expected = {side: (reference.pdf(times, side), reference.cdf(times, side)) for side in reference.sides}
    return kind.__name__, error_against(solution, times, expected) / tol
