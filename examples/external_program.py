"""An external program with mixed variables: the mass of a shelf against how far it sags.

Each design is written to a file, and one run of the program gives the objectives, a constraint and
a value worth keeping. Four runs go at a time, and a run that fails or hangs counts as a failed
point. A few lines of Python stand in for your simulator.
"""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jaxsas

SIMULATOR = """
import json, sys
d = json.load(open(sys.argv[1]))
density, modulus, strength = {
    "steel": (7.8, 210, 250), "aluminium": (2.7, 70, 150), "birch": (0.65, 14, 40),
}[d["material"]]
inertia = d["thickness"] ** 3 * (1 + 0.8 * d["ribs"])
stress = 2500 * d["thickness"] / inertia
json.dump({
    "mass": 0.3 * density * d["thickness"] * (1 + 0.15 * d["ribs"]) + 0.4 * d["edged"],
    "sag": 5e4 / (modulus * inertia * (1.3 if d["edged"] else 1)),
    "stress": stress,
    "load_factor": stress / strength,
}, sys.stdout)
"""


def simulate(design):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "design.json")
        path.write_text(json.dumps(design))
        command = [sys.executable, "-S", "-c", SIMULATOR, path]
        try:
            run = subprocess.run(command, capture_output=True, check=True, timeout=60)
        except subprocess.SubprocessError:
            return float("nan")
    out = json.loads(run.stdout)
    return jaxsas.Outcome(
        [out["mass"], out["sag"]], out["load_factor"] - 1, extras={"stress": out["stress"]}
    )


variables = {
    "material": jaxsas.Choice(["steel", "aluminium", "birch"]),
    "thickness": jaxsas.Real(1, 12, step=0.25),
    "ribs": jaxsas.Integer(0, 6),
    "edged": jaxsas.Binary(),
}
with ThreadPoolExecutor(4) as pool:  # threads will do, since the work is in other processes
    problem = jaxsas.Problem(
        simulate,
        variables=variables,
        objective_names=["mass", "sag"],
        traceable=False,
        executor=pool,
    )
    result = jaxsas.minimize(problem, jaxsas.NSGA2(12), evaluations=120)

print(result)
result.to_csv("shelves.csv")
print(Path("shelves.csv").read_text())
