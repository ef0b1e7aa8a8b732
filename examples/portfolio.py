"""A portfolio: ten shares that sum to 1, with expected return against risk.

`Simplex` keeps the sum exact, which an equality constraint would do poorly. No asset may hold
more than 40%.
"""

import jax.numpy as jnp
import numpy as np

import jaxsas

rng = np.random.default_rng(0)  # ten years of made-up monthly returns
market = rng.normal(0, 0.03, (120, 1))
history = np.linspace(0.002, 0.012, 10) + np.linspace(0.3, 1.5, 10) * market
history += rng.normal(0, 0.02, history.shape)


def return_and_risk(design, history):
    monthly = history @ design["shares"]
    return 12 * monthly.mean(), jnp.sqrt(12) * monthly.std()


problem = jaxsas.Problem(
    return_and_risk,
    variables={"shares": jaxsas.Simplex(10)},
    constraints=lambda design, history: design["shares"] - 0.4,
    data=history,
    maximize=[True, False],
    objective_names=["return", "risk"],
)
result = jaxsas.minimize(problem, evaluations=20_000)

print("return   risk  shares in percent")
for design, (gain, risk) in list(zip(result.designs(0), result.front(0)[1], strict=True))[::11]:
    print(f"{gain:6.1%} {risk:6.1%} ", *(f"{100 * share:2.0f}" for share in design["shares"]))
