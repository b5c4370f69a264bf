"""Prints decisions.csv: trials simulated from decision.toml at its default values."""

from pathlib import Path

import numpy as np

from symgen import Model

model = Model.from_file(Path(__file__).with_name("decision.toml"))
rng = np.random.default_rng(1)
print("coh,rt,side")
for coh in (0.0, 0.1, 0.3):
    times, sides = model.solve(t_max=3, coh=coh).sample(300, rng)
    for time, side in zip(times + model.parameters["ndt"], sides):
        print(f"{coh},{time:.3f},{side}" if time < model.t_max else f"{coh},inf,none")
