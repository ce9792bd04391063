"""How the warm-up tunes every Hamiltonian and Metropolis move.

**Step sizes** follow the Robbins-Monro recursion on the log scale. After the t-th proposal, whose
chance of acceptance was aₜ,

    log ε ← log ε + γₜ (aₜ - target),    γₜ = speed / (t + delay)^decay.

With a decay in (1/2, 1], Σγₜ diverges and Σγₜ² does not, so ε can reach any value and then settles
where the mean of aₜ is the target. Hoffman and Gelman (2014) discuss this recursion beside the dual
averaging of NUTS. Each kind of move has a `Rule`, and they are all listed here.

**Windows** are the stretches of the warm-up over which a move averages what it learns of the
posterior's centre and curvature. With a first window of w sweeps, they close after w, 2w, 4w, ...
sweeps. Each starts afresh, so the early draws, made before the chain had settled, are forgotten.

Nothing adapts after the warm-up, so the kept draws come from one fixed Markov kernel.
"""

import math
from typing import NamedTuple

from bqr_models.kernels.compiling import kernel

_DELAY = 5.0  # in updates; it keeps the first few from moving a step size far
_DECAY = 0.7
#: The count of updates to which a step size goes back, once it is out of date.
RESTART = 20.0
#: The sweeps in the first window, a power of two. The joint model's starts from a rougher guess.
FIRST_WINDOW, FIRST_JOINT_WINDOW = 16, 8


class Rule(NamedTuple):
    """The constants with which one kind of move tunes its step size."""

    target: float  # the mean chance of acceptance
    speed: float  # multiplies every gain
    least: float = 0.0  # the step size stays within these two
    most: float = math.inf


#: A split Hamiltonian trajectory. Its step is an angle, of at most the longest trajectory's.
TRAJECTORY = Rule(target=0.8, speed=2.0, least=1e-6, most=0.75 * math.pi)
#: The joint model's trajectory. Its density has kinks, so smaller steps buy little acceptance.
JOINT_TRAJECTORY = Rule(target=0.7, speed=1.0, least=0.08, most=0.6)
#: The same with many rows for each parameter, where one step may make the whole trajectory.
TALL_JOINT_TRAJECTORY = JOINT_TRAJECTORY._replace(most=TRAJECTORY.most)
#: A trajectory of the No-U-Turn sampler, in coordinates that have about unit variance.
NO_U_TURN = Rule(target=0.8, speed=2.0, least=1e-10, most=2.0)
#: The random walk of a log sd in the joint model, which must pass two tests to be accepted.
LOG_SD_WALK = Rule(target=0.4, speed=1.0)
#: The random walk of a group's effect, at the best rate for one normal variable (Gelman, Roberts
#: and Gilks 1996).
EFFECT_WALK = Rule(target=0.44, speed=2.0)
#: The joint model's two steps of a group's effects. A step of 1 is an independent draw from a
#: normal conditional, and a longer one is over-relaxed.
PARABOLIC_STEP = Rule(target=0.5, speed=2.0, least=1e-4, most=1.2)
LANGEVIN_STEP = Rule(target=0.75, speed=2.0, least=1e-6, most=1.4)


@kernel
def gain(rule: Rule, updates: float) -> float:
    """Return γₜ = speed / (t + delay)^decay, where t counts the `updates` up to this one."""
    return rule.speed / (updates + _DELAY) ** _DECAY


@kernel
def adapted_step(rule: Rule, step: float, gain: float, acceptance: float) -> float:
    """Return step · exp(gain · (acceptance - target)), kept within the rule's bounds."""
    return min(max(step * math.exp(gain * (acceptance - rule.target)), rule.least), rule.most)


@kernel
def adapted_step_roughly(rule: Rule, step: float, gain: float, acceptance: float) -> float:
    """Return `adapted_step` to first order in the gain, which spares an exponential."""
    return min(max(step * (1.0 + gain * (acceptance - rule.target)), rule.least), rule.most)


@kernel
def adapted_precision(rule: Rule, precision: float, gain: float, acceptance: float) -> float:
    """Return precision · (1 - gain · (acceptance - target)), for a step that shrinks as it grows.

    This is the recursion to first order, without bounds. It spares an exponential for each group.
    """
    return precision * (1.0 + gain * (rule.target - acceptance))


@kernel
def window_length(sweep: int, first: int) -> int:
    """Return the length of the window that holds this sweep of the warm-up, counting from 1."""
    length = first
    while 2 * length < sweep:
        length *= 2
    return length


@kernel
def closed_window(sweeps: int, first: int) -> int:
    """Return the length of the window that ends after so many sweeps, or 0 if none does."""
    is_power_of_two = sweeps & (sweeps - 1) == 0
    if sweeps >= first and is_power_of_two:
        return window_length(sweeps, first)
    return 0
