"""Finds the SU(2) transition at four time slices with a classifier of Polyakov lines.

    python transition.py LOW HIGH [EXTENT] [FIELDS]

It is trained on fields at the two values of β, and then shown fields between them. The log of its
odds is an order parameter, so the transition is where that fluctuates most.
"""

import sys
from pathlib import Path

import numpy as np

from slhmc_cli.api import Run

low, high = map(float, sys.argv[1:3])
extent, count = (int(sys.argv[k]) if sys.argv[k:] else n for k, n in [(3, 12), (4, 200)])
home = Path(f"results/transition-{low}-{high}-{extent}")


def quenched(beta, **tables):
    return {
        "lattice": {"size": [extent, extent, extent, 4], "colors": 2},
        "gauge": {"beta": beta},
        "seed": round(1000 * beta),
        "md": {"integrator": "omelyan", "steps": 10},
        "thermalize": {"trajectories": 50},
        "produce": {"algorithms": ["heatbath"], "trajectories": 10 * count, "discard": 200},
        **tables,
    }


for beta in (low, high):
    Run(quenched(beta), home / f"data-{beta}", {"produce.save_every": 10}).produce()

# Saved fields know their β, which here serves as the label.
lines = {"type": "lcnn", "inputs": ["polyakov_time"], "channels": [2], "kernel": 1}
predict = {"target": "beta", "loss": "classes", "layers": [lines]}
data = {"fields": str(home / "data-*"), "epochs": 10, "memory": 1}
classifier = Run(quenched(low, data=data, predict=predict), home / "classifier").train()

betas, shares, variances = np.round(np.arange(2.2, 2.41, 0.02), 2), [], []
for beta in betas.tolist():
    trained = {"target": "beta", "start_from": classifier.directory}
    history = Run(quenched(beta, predict=trained), home / f"scan-{beta}").produce().history()
    odds = history[f"predicted_beta_is_{high:g}"] / history[f"predicted_beta_is_{low:g}"]
    shares.append(np.mean(odds > 1))
    variances.append(np.var(np.log(odds)))
    print(f"β = {beta}: {shares[-1]:.2f} look like {high}; the variance is {variances[-1]:.3g}")

print(f"Half of the fields do at β = {np.interp(0.5, np.maximum.accumulate(shares), betas):.3f}")
upper_half = np.maximum(variances - np.max(variances) / 2, 0)
if upper_half[0] or upper_half[-1]:
    print("The variance has no clear peak in this range; take a larger lattice")
else:
    print(f"The variance peaks at β = {np.average(betas, weights=upper_half):.3f}")
