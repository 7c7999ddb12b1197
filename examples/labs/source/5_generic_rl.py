# %% [markdown]
# # Lab 5: Generic RL against bandits
#
# The cascade is a Gymnasium env, so any reinforcement-learning library can play it. Should it?
#
# **Goals.** By the end you can
# - run PPO on the cascade, and set it up for a problem with no state;
# - say what the ranking policy and the `ClickCounts` wrapper add;
# - explain why PPO still loses to CTS.
#
# This lab needs Stable-Baselines3, from the `sb3` extra. Training cells take up to half a minute.
# In an exercise, replace `raise NotImplementedError` with your own code, and run the `check`.

# %%
import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import torch
from stable_baselines3 import PPO

from cascade_gym.experiments import compare
from cascade_gym.labs import check
from cascade_gym.wrappers import ClickCounts, ScoresAction, SlotBySlot

torch.set_num_threads(1)  # For networks this small, more threads only get in the way.
problem = {"n_items": 8, "n_slots": 2, "levels": (0.4, 0.2, 0.1)}


class KeepRegret(gym.Wrapper):
    """Every step of training is a real user, so every step counts."""

    def __init__(self, env):
        super().__init__(env)
        self.curve = []

    def step(self, action):
        *outcome, info = self.env.step(action)
        self.curve.append(info["cumulative_regret"])
        return *outcome, info


def train(**settings):
    env = KeepRegret(gym.make("CascadeBandit-v0", **problem))
    PPO("MlpPolicy", env, seed=0, device="cpu", **settings).learn(4_096)
    return env.curve


# %% [markdown]
# ## PPO out of the box
#
# PPO keeps a softmax over the items for each slot. It plays for a while, then shifts probability
# toward the actions that earned more than it expected:
#
# $$\theta \leftarrow \theta + \eta \sum_t \bigl(R_t - \text{baseline}\bigr)\, \nabla_\theta \log \pi_\theta(S_t).$$
#
# $R_t = r_t + \gamma\, r_{t+1} + \gamma^2 r_{t+2} + \dots$ is the reward from round $t$ onward.

# %%
default_curve = train()
plt.plot(default_curve)
plt.xlabel("Round")
plt.ylabel("Regret of PPO with its defaults")
plt.show()

# %% [markdown]
# Nearly a straight line. The defaults are made for games: `gamma=0.99`, two hidden layers, 2,048
# steps between updates and `learning_rate=0.0003`.
#
# ### Exercise 1
# Return a dict of better arguments for `PPO`. Think about `gamma`, `n_steps` (a multiple of 64),
# `learning_rate`, and `policy_kwargs={"net_arch": [...]}`, which lists the hidden layers. Adding
# `n_epochs=4` makes training quicker. Leave `seed` and `device` to `train`. The check trains with
# your settings for a few seconds.


# %%
def bandit_settings():
    # BEGIN SOLUTION
    return {
        "gamma": 0,
        "n_steps": 128,
        "n_epochs": 4,
        "learning_rate": 0.02,
        "ent_coef": 0.01,
        "policy_kwargs": {"net_arch": []},
    }
    # END SOLUTION


# %%
check(bandit_settings)

# %%
plt.plot(default_curve, label="defaults")
plt.plot(train(**bandit_settings()), label="your settings")
plt.xlabel("Round")
plt.ylabel("Regret")
plt.legend()
plt.show()

# %% [markdown]
# ## Lists are not independent slots
#
# Each slot's softmax knows nothing of the others, so PPO can show an item twice and waste a slot.
#
# ### Exercise 2
# At first every slot is uniform over the $L$ items. Return the chance that a list has a repeat.


# %%
def repeat_chance(n_items, n_slots):
    # BEGIN SOLUTION
    return 1 - np.prod(1 - np.arange(n_slots) / n_items)
    # END SOLUTION


# %%
check(repeat_chance)

# %% [markdown]
# A *Plackett–Luce* policy has one score $s(i)$ for each item. It fills the slots in turn, each by a
# softmax over the items not yet shown, so it never repeats and all slots share what they learn:
#
# $$\pi(i_1, \dots, i_K) = \prod_{k=1}^{K} \frac{e^{s(i_k)}}{\sum_{j \notin \{i_1, \dots, i_{k-1}\}} e^{s(j)}}.$$
#
# ### Exercise 3
# Return that probability.


# %%
def list_chance(scores, ranking):
    # BEGIN SOLUTION
    strengths, chance = np.exp(scores), 1.0
    for item in ranking:
        chance *= strengths[item] / strengths.sum()
        strengths[item] = 0
    return chance
    # END SOLUTION


# %%
check(list_chance)

# %% [markdown]
# ## Wrappers
#
# Other algorithms want other shapes. `SlotBySlot` gives DQN one item a step, and `ScoresAction`
# gives SAC a vector of scores. `ClickCounts` changes what the agent *sees*: the raw observation
# doesn't even say which items were shown, so a policy with no memory can't know what it has yet to
# try.

# %%
for wrapper in (gym.Wrapper, SlotBySlot, ScoresAction, ClickCounts):
    env = wrapper(gym.make("CascadeBandit-v0", **problem))
    print(f"{wrapper.__name__:13} acts in {env.action_space}, sees {env.observation_space.shape}")

# %% [markdown]
# ### Exercise 4
# A `ClickCounts` observation has $2L$ numbers: each item's $1 - 1/\sqrt{N + 1}$, then each item's
# clicks$/N$. Show that it holds all that CTS knows: return the pair of arrays `examined, clicks`.


# %%
def unscale(observation):
    # BEGIN SOLUTION
    confidence, rate = np.split(observation, 2)
    examined = (1 - confidence) ** -2 - 1
    return examined, rate * examined
    # END SOLUTION


# %%
check(unscale)

# %% [markdown]
# ## The race
#
# `compare` has tuned settings for PPO, and for `PPO-PL`: the Plackett–Luce policy on `ClickCounts`.

# %%
compare(["PPO", "PPO-PL", "CTS"], env_kwargs=problem, horizon=8_000, runs=3, jobs=1).plot()

# %% [markdown]
# ## Closing question
#
# Even tuned, PPO loses to CTS. Name two things that CTS uses and PPO doesn't. When would you choose
# PPO all the same?

# %% [markdown] tags=["answer"]
# **Answer.** CTS knows the click model: it credits the very item that was clicked, and blames only
# those that were examined, where PPO has one reward for the whole list. And CTS knows how unsure it
# is, so it explores just where that is useful, where PPO's randomness is set by a learning rate and
# an entropy bonus: too little and it locks on to a poor list, too much and it pays for ever. PPO is
# the choice when you have no trustworthy model of the user, or when today's list does change
# tomorrow's user. It can also be trained on many problems to *learn* to explore from `ClickCounts`.
