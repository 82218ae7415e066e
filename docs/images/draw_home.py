"""Draw the picture of the home page, from the program on that page."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

FOLDER = Path(__file__).resolve().parent
names = {}
exec((FOLDER.parent / "index.md").read_text(encoding="utf-8").split("```python\n")[1].split("```")[0], names)
steps = np.arange(1, len(names["exact"]) + 1)

figure, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
ax.plot(steps, names["exact"], color="black", linewidth=1, label="exact")
ax.plot(steps, names["raw"], "s", color="#d55e00", markersize=4, label="unmitigated")
stds = [each.data.stds for each in names["results"]]
ax.errorbar(steps, names["ours"], stds, fmt="o", color="#0072b2", markersize=4, capsize=3, label="qiskit_szne")
ax.set(xlabel="Trotter steps", ylabel="magnetisation", xticks=steps[1::2])
ax.legend()
figure.savefig(FOLDER / "home.png", dpi=100)
