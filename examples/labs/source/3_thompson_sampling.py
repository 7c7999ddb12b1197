# %% [markdown]
# # Lab 3: Thompson sampling
#
# In place of a bonus, imagine a world that fits what you have seen, and act as if it were real.
#
# **Goals.** By the end you can
# - keep a Beta posterior for each item, and write CTS;
# - write TS-Cascade, which needs only a mean and a width;
# - say why TS-Cascade draws one random number a round, and not one for each item.
#
# In an exercise, replace `raise NotImplementedError` with your own code, and run the `check`.

# %%
import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from cascade_gym import Feedback
from cascade_gym.experiments import compare, run
from cascade_gym.labs import check


class Counter:
    """The bookkeeping of Lab 2. Your agents add only `act`."""

    def __init__(self, n_items, n_slots, seed=None):
        self.n_slots, self.rng, self.t = n_slots, np.random.default_rng(seed), 1
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)

    def update(self, ranking, observation):
        for item, code in zip(ranking, observation):
            if code != Feedback.UNSEEN:
                self.examined[item] += 1
                self.clicks[item] += code
        self.t += 1

    def top_k(self, scores):
        return np.argsort(-scores)[: self.n_slots]


# %% [markdown]
# ## Beliefs as distributions
#
# Start by believing that every weight in $[0, 1]$ is equally likely. After some clicks and misses,
# Bayes' rule makes your belief about $w(i)$
#
# $$\text{Beta}(a, b), \qquad a = 1 + \text{clicks}, \quad b = 1 + \text{misses}.$$
#
# ### Exercise 1
# Return the pair of arrays `a, b`.


# %%
def posterior(clicks, examined):
    # BEGIN SOLUTION
    return 1 + clicks, 1 + examined - clicks
    # END SOLUTION


# %%
check(posterior)

# %% [markdown]
# ### Exercise 2
# CTS draws one weight for each item from its posterior, and shows the $K$ highest. Use
# `self.rng.beta` and `self.top_k`. Keep `Counter`'s `clicks`, `examined` and `t`, which a later
# cell plots.


# %%
class MyCTS(Counter):
    def act(self):
        # BEGIN SOLUTION
        return self.top_k(self.rng.beta(*posterior(self.clicks, self.examined)))
        # END SOLUTION


# %%
check(MyCTS)

# %% [markdown]
# Watch the posteriors narrow. The dotted lines are the true weights. Notice *which* ones narrow:
# the agent needs to know only that a poor item is poor, and not how poor.

# %%
weights = [0.6, 0.45, 0.3, 0.1]
env = gym.make("CascadeBandit-v0", weights=weights)
agent, x = MyCTS(4, 2, seed=0), np.linspace(0, 1, 400)
figure, panels = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for panel, rounds in zip(panels, (10, 190, 1_800)):
    run(agent, env, seed=rounds, horizon=rounds)
    for weight, a, b in zip(weights, *posterior(agent.clicks, agent.examined)):
        (line,) = panel.plot(x, stats.beta.pdf(x, a, b))
        panel.axvline(weight, color=line.get_color(), ls=":")
    panel.set(title=f"After {agent.t - 1:,} rounds", xlabel="Weight", yticks=[])
plt.show()

# %% [markdown]
# ## TS-Cascade
#
# TS-Cascade replaces the Beta by a bell curve around the click rate $m(i)$, which is 0 while
# $N(i) = 0$. With $r = \log(t + 1) / (N(i) + 1)$, its width is
#
# $$\sigma(i) = \max\Bigl(\sqrt{m(i)\,(1 - m(i))\; r},\; r\Bigr).$$
#
# The first term is the noise in $m(i)$. The second keeps an item with no clicks yet from getting
# no width at all.
#
# ### Exercise 3
# Return an array of $\sigma(i)$ for all items.


# %%
def widths(clicks, examined, t):
    # BEGIN SOLUTION
    m, r = clicks / np.maximum(examined, 1), np.log(t + 1) / (examined + 1)
    return np.maximum(np.sqrt(m * (1 - m) * r), r)
    # END SOLUTION


# %%
check(widths)

# %% [markdown]
# ### Exercise 4
# Each round, draw **one** $Z \sim N(0, 1)$, and score every item by $m(i) + Z\,\sigma(i)$.
# Draw it from `self.rng`, so that the same seed gives the same lists.


# %%
class MyTSCascade(Counter):
    def act(self):
        # BEGIN SOLUTION
        m, z = self.clicks / np.maximum(self.examined, 1), self.rng.standard_normal()
        return self.top_k(m + z * widths(self.clicks, self.examined, self.t))
        # END SOLUTION


# %%
check(MyTSCascade)

# %% [markdown]
# ## Why one Z?
#
# The proof that TS-Cascade learns needs rounds in which the $K$ best items *all* get an optimistic
# score at once.
#
# ### Exercise 5
# Simulate `rounds` rounds, and return the share in which all `k` items have $Z > 0$. If `shared`,
# they have one $Z$ between them, and otherwise one each. `k` may be 1.


# %%
def all_optimistic(k, shared, rng, rounds):
    # BEGIN SOLUTION
    z = rng.standard_normal((rounds, 1 if shared else k))
    return (z > 0).all(axis=1).mean()
    # END SOLUTION


# %%
check(all_optimistic)

# %%
rng, lengths = np.random.default_rng(0), range(1, 11)
for shared, label in ((True, "one Z for all"), (False, "one Z each")):
    plt.plot(lengths, [all_optimistic(k, shared, rng, 20_000) for k in lengths], "o-", label=label)
plt.xlabel("Length of the list, K")
plt.ylabel("Chance that all K are optimistic")
plt.legend()
plt.show()

# %% [markdown]
# With one $Z$ each, the chance halves with every slot. To keep a guarantee, an agent with
# independent draws must make them wider: TS-Independent's variance is $K \log(t + 1) / (N + 1)$.
# See what that costs.

# %%
agents = [MyCTS, MyTSCascade, "TS-Independent", "CascadeUCB1"]
compare(agents, env_kwargs={"n_slots": 4}, horizon=10_000, runs=3, jobs=1).plot()

# %% [markdown]
# ## Closing question
#
# CTS draws for each item independently too, and yet it wins this race. Does that contradict what
# you just saw? What is the difference between a guarantee and a measurement?

# %% [markdown] tags=["answer"]
# **Answer.** No. The shared $Z$ is what lets the paper prove a bound of about $\sqrt{KLT}$ that
# holds on *every* problem. CTS's draws are as narrow as the data allow, which pays here, but the
# paper's bound for it depends on the gaps between the weights. A measurement is about one problem,
# and a guarantee is about the worst. Try `n_items=2048` and `horizon=100_000` with the built-in
# `"CTS"` and `"TS-Cascade"`: the order changes.
