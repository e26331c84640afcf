# %% [markdown]
# # A run from Python
#
# Each `# %%` starts a cell, so an editor or Jupytext shows this file as a notebook. It also runs as
# a script, in about half a minute. `python.md` lists all the names that it uses.

# %%
import numpy as np
from matplotlib.figure import Figure

from slhmc_cli import api

settings = {
    "lattice": {"size": [4, 4, 4, 4], "colors": 2},
    "gauge": {"beta": 2.7},
    "fermion": {"mass": 0.3, "flavors": 4},
    "md": {"integrator": "omelyan", "steps": 5},
    "slmc": {"loops": ["plaquette", "polyakov_space", "polyakov_time"]},
    "thermalize": {"trajectories": 200},
    "produce": {"algorithms": ["slmc"], "trajectories": 6000, "streams": 2, "save_every": 20},
}
run = api.Run(settings, output="results/notebook")

# %% [markdown]
# ## Stages
#
# Each stage first runs those that it needs. Run a cell again, and it finds its work done.

# %%
run.train()
trained = run.trained()
print(dict(zip(trained["loops"], np.round(trained["weights"], 3).tolist(), strict=True)))

analysis = run.produce().analyze(jackknife=True)
plaquette = analysis.estimate("plaquette")
print(f"The plaquette: {plaquette.value:.5f} ± {plaquette.error:.5f}")
print(analysis.table("polyakov_*").value)

# %% [markdown]
# ## The history, as arrays

# %%
history = run.history()
figure = Figure()
panel = figure.add_subplot(xlabel="Re P", ylabel="fields")
panel.hist(history["polyakov_re"], bins=40)
figure.savefig(run.directory / "polyakov.png")

# %% [markdown]
# ## A chain by hand
#
# Its fields are NumPy arrays, so any formula can be tried on them. This one is the mean trace of
# the plaquettes in the x-y plane.

# %%
chain, traces = run.chain("hmc"), []
for _ in range(20):
    chain.step()
    x, y = chain.links[..., 0, :, :], chain.links[..., 1, :, :]
    corners = x @ np.roll(y, -1, 0), y @ np.roll(x, -1, 1)
    traces.append(np.vdot(*corners).real / (2 * 4**4))
print(f"In the x-y plane: {np.mean(traces):.3f}")

# %% [markdown]
# ## Measuring fields
#
# A field can be an array or a file. A list of measurements has an analysis too.

# %%
print(run.measure(chain.links)["chiral_condensate"])

files = sorted(run.directory.glob("slmc/*/configs/*"))
stored = api.analyze(api.measure(files)).estimate("plaquette")
print(f"The plaquette of {len(files)} saved fields: {stored.value:.5f} ± {stored.error:.5f}")

# %% [markdown]
# ## A predictor, trained on those fields
#
# It learns the plaquette, which is easy, and stands in for it on nine fields of ten.

# %%
predictor = {
    "seed": 2,
    "data": {"fields": run.directory, "epochs": 10},
    "predict": {"target": "plaquette", "layers": [{"type": "lcnn", "channels": [6], "kernel": 1}]},
    "measure.plaquette.every": 10,
    "produce": {"algorithms": ["slmc"], "trajectories": 3000},
}
second = api.Run(settings, output="results/notebook-predicted", overrides=predictor).train()
print(second.learning_curve("predict")["held_out_loss"].round(4))

corrected = second.analyze().estimate("corrected_plaquette")
print(f"The corrected plaquette: {corrected.value:.5f} ± {corrected.error:.5f}")
