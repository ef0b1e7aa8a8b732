"""Gaits for a swimmer of three links in MuJoCo MJX: speed against the energy that it spends.

The policy is a small network, held as a list of (weights, bias) pairs. One call searches with three
seeds, and the picture goes to swimmer.png. It needs `pip install mujoco-mjx`.
"""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

import jaxsas

MODEL = """
<mujoco>
  <option timestep="0.0125" density="1000" viscosity="0.1" gravity="0 0 0">
    <flag constraint="disable"/>
  </option>
  <default>
    <geom type="capsule" size="0.04" fromto="0 0 0 -0.4 0 0" contype="0" conaffinity="0"/>
    <joint axis="0 0 1"/>
    <default class="spine"><joint stiffness="3" damping="0.6" armature="0.05"/></default>
    <motor gear="4"/>
  </default>
  <worldbody>
    <body>
      <joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/><joint/><geom/>
      <body pos="-0.4 0 0" childclass="spine">
        <joint name="waist"/><geom/>
        <body pos="-0.4 0 0"><joint name="tail"/><geom/></body>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="waist"/><motor joint="tail"/></actuator>
</mujoco>
"""
SECONDS, STEPS = 3.0, 240
model = mjx.put_model(mujoco.MjModel.from_xml_string(MODEL))


def commands(policy, inputs):
    for weights, bias in policy:
        inputs = jnp.tanh(inputs @ weights + bias)
    return inputs


def episode(policy):
    """The centre of mass and the effort at each step. The policy sees three angles and a clock."""

    def step(state, phase):
        qpos, qvel = state
        ctrl = commands(policy, jnp.append(qpos[2:], jnp.array([jnp.sin(phase), jnp.cos(phase)])))
        data = mjx.step(model, mjx.make_data(model).replace(qpos=qpos, qvel=qvel, ctrl=ctrl))
        return (data.qpos, data.qvel), (data.subtree_com[1], (ctrl**2).mean())

    phases = jnp.linspace(0, 2 * jnp.pi * SECONDS, STEPS, endpoint=False)
    return jax.lax.scan(step, (jnp.zeros(5), jnp.zeros(5)), phases)[1]


def speed_and_energy(policy):
    """Metres a second, and the mean squared command, which is what heats a motor."""
    centre, effort = episode(policy)
    return (centre[-1, 0] - centre[0, 0]) / SECONDS, effort.mean()


rng = np.random.default_rng(0)
start = [(0.3 * rng.normal(size=(a, b)), np.zeros(b)) for a, b in [(5, 6), (6, 2)]]
problem = jaxsas.Problem.from_pytree(
    speed_and_energy,
    start,
    radius=2,
    maximize=[True, False],
    objective_names=["speed", "energy"],
    name="swimmer",
)

if __name__ == "__main__":
    result = jaxsas.minimize(problem, seeds=3, evaluations=3000)
    print(result)
    result.plot("swimmer.png")
    fastest = result.designs()[result.front()[1][:, 0].argmax()]
    print("The output layer of the fastest gait has the weights", fastest[1][0], sep="\n")
