# %% [markdown]
# # Lab 7: Clickbait
#
# So far each user came once, and the best list was the one with the most clicks. Now a user stays
# for ten lists, and remembers. Some items draw many clicks, and wear out the user's trust.
#
# **Goals.** By the end you can
# - work out what a list is worth, now and later;
# - find the best policy by backward induction;
# - say why CTS fails here, and set PPO up to beat it.
#
# This lab needs Stable-Baselines3, from the `sb3` extra. Training cells take up to half a minute.
# In an exercise, replace `raise NotImplementedError` with your own code, and run the `check`.

# %%
import itertools

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from cascade_agents import make_agent
from cascade_gym.experiments import compare, run
from cascade_gym.labs import check

problem = {"n_items": 8, "n_slots": 2, "instance_seed": 0}
env = gym.make("CascadeSession-v0", **problem, render_mode="ansi")
q, p = env.unwrapped.attraction, env.unwrapped.transitions

# %% [markdown]
# ## A user with a state
#
# The state $s$ is trust, from 0 to 3, and a new user has full trust. Item $i$ attracts with chance
# `q[s, i]`, which falls with trust. After a click on it, the next state is drawn from `p[s, i]`.
# The last row, `p[s, -1]`, is for no click. Every click earns 1.

# %%
for item in range(8):
    print(f"item {item}: attracts {q[3, item]:.0%}, and a click keeps trust {p[3, item, 3]:.0%}")

# %% [markdown]
# Two items are *bait*. Here is one session in which we show nothing else.

# %%
bait = np.argsort(-q[3])[:2]
env.reset(seed=0)
for _ in range(10):
    env.step(bait)
    print(env.render())

# %% [markdown]
# ## What a list is worth
#
# Let $V(s')$ be the clicks that the rest of the session will bring from state $s'$. Then a click on
# item $i$ is *worth* its reward and what follows, and no click is worth only what follows:
#
# $$u(i) = 1 + \sum_{s'} p(s' \mid s, i)\, V(s'), \qquad u(\text{none}) = \sum_{s'} p(s' \mid s, \text{none})\, V(s').$$
#
# ### Exercise 1
# `chances` is `p[s]`, with one row for each of the $L$ items and a last row for no click. Return
# an array of the $L + 1$ worths.


# %%
def outcome_worths(chances, next_values):
    # BEGIN SOLUTION
    worths = chances @ next_values
    worths[:-1] += 1
    return worths
    # END SOLUTION


# %%
check(outcome_worths)

# %% [markdown]
# A list's value $Q$ is the mean worth of its outcome. The user reads from the top, and clicks the
# first item that attracts them, or none.
#
# ### Exercise 2
# `attraction` is `q[s]`, and `worths` is as above. Return $Q$. `ranking` may be an array or a
# tuple.


# %%
def list_value(ranking, attraction, worths):
    # BEGIN SOLUTION
    value, reading = 0.0, 1.0
    for item in ranking:
        value += reading * attraction[item] * worths[item]
        reading *= 1 - attraction[item]
    return value + reading * worths[-1]
    # END SOLUTION


# %%
check(list_value)

# %% [markdown]
# ## Backward induction
#
# After the last list nothing follows, so $V(H, s) = 0$. One step earlier you know every worth, and
# so the best list and its value. And so on, back to the start:
#
# $$V(h, s) = \max_{\text{lists}} Q(h, s, \text{list}), \quad\text{with the worths from } V(h + 1, \cdot).$$
#
# ### Exercise 3
# Return $V$ as an array of $H + 1$ rows and $S$ columns. Try every list, with
# `itertools.permutations(range(L), n_slots)`: unlike in lab 1, the order matters.


# %%
def best_values(q, p, session_length, n_slots):
    # BEGIN SOLUTION
    n_states, n_items = q.shape
    values = np.zeros((session_length + 1, n_states))
    for step in reversed(range(session_length)):
        for state in range(n_states):
            worths = outcome_worths(p[state], values[step + 1])
            lists = itertools.permutations(range(n_items), n_slots)
            values[step, state] = max(list_value(items, q[state], worths) for items in lists)
    return values
    # END SOLUTION


# %%
check(best_values)

# %%
values = best_values(q, p, 10, 2)
plt.plot(values, marker="o", label=[f"trust {state}" for state in range(4)])
plt.xlabel("Lists shown so far")
plt.ylabel("Clicks to come, with the best policy")
plt.legend()
plt.show()

for step in range(10):
    worths = outcome_worths(p[3], values[step + 1])
    lists = itertools.permutations(range(8), 2)
    best = max(lists, key=lambda items: list_value(items, q[3], worths))
    print(
        f"list {step + 1:2} at full trust:", ["bait" if item in bait else "good" for item in best]
    )

# %% [markdown]
# The best policy does use bait: below a good item, and on top when the user is about to leave.
#
# ## CTS ruins the user's trust
#
# CTS learns which items are clicked most, and shows them. `CascadingPS` learns `q` and `p`, and
# plans as you just did. A list's regret is now $V(h, s) - Q(h, s, \text{list})$.

# %%
for shift, name in ((-0.2, "CTS"), (0.2, "CascadingPS")):
    episode = run(make_agent(name, env, seed=0), env, horizon=10_000)
    label = f"{name}: {episode.reward:,.0f} clicks"
    plt.bar(np.arange(4) + shift, episode.state_shares, 0.4, label=label)
plt.xticks(range(4))
plt.xlabel("Trust")
plt.ylabel("Share of lists")
plt.legend()
plt.show()

# %% [markdown]
# ## PPO, looking ahead
#
# PPO credits a list with $r_t + \gamma\, r_{t+1} + \gamma^2 r_{t+2} + \dots$, to the end of the
# session. In lab 5 the right $\gamma$ was 0.
#
# ### Exercise 4
# Return a $\gamma$ for this problem, as a float. The check works out the best that an agent with
# your $\gamma$ could ever do.


# %%
def discount():
    # BEGIN SOLUTION
    return 1.0
    # END SOLUTION


# %%
check(discount)

# %%
agents = {"CTS": "CTS", "PPO, γ = 0": "PPO:gamma=0", "PPO, your γ": f"PPO:gamma={discount()}"}
results = compare(agents, "CascadeSession-v0", problem, horizon=12_000, runs=1, jobs=1)
results.plot()

# %%
results.state_shares().pivot(index="agent", columns="state", values="share").round(2)

# %% [markdown]
# ## Closing question
#
# Would one CTS for each state of trust do better than a single one? And why does `CascadingPS`
# need so many fewer users than PPO?

# %% [markdown] tags=["answer"]
# **Answer.** No. The bait has the most clicks in every state, so each of those CTS would learn to
# show it. The fault is in what CTS maximises, not in what it sees: PPO with $\gamma = 0$ sees the
# state too, and does as badly. `CascadingPS` knows the form of the model. Each list tells it about
# the very items that were examined and the one move of the state, and it plans exactly with that.
# PPO has only the noisy sum of a session's clicks, but it needs no model of the user.
