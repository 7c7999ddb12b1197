# %% [markdown]
# # Lab 1: The cascade
#
# A shop shows $K$ of its $L$ items. The user reads from the top, clicks the first item they like,
# and leaves. You see the click, and nothing else.
#
# **Goals.** By the end you can
# - compute what a list earns;
# - read an observation, and say which items it tells you about;
# - estimate the items' weights, and explain why the obvious estimate is wrong.
#
# Run each cell with Shift+Enter. In an exercise, replace `raise NotImplementedError` with your own
# code, and run the `check` below it: it shows a case that goes wrong until none does.

# %%
import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from cascade_gym import Feedback
from cascade_gym.labs import check

# %% [markdown]
# ## Play by hand
#
# Item $i$ attracts a user with probability $w(i)$, its *weight*. This shop has six items with
# hidden weights, and three slots. An action is a list of items, top slot first.

# %%
env = gym.make("CascadeBandit-v0", n_items=6, n_slots=3, levels=(0.5, 0.1), render_mode="rgb_array")
observation, info = env.reset(seed=1)

# %% [markdown]
# Run the next cell twenty times or so, changing the list as you like. Three items are good and
# three are poor. Which are which?

# %%
ranking = [0, 1, 2]
observation, reward, terminated, truncated, info = env.step(ranking)
for item, code in zip(ranking, observation):
    print(f"item {item}:", ["passed over", "CLICKED", "never seen"][code])

# %% [markdown]
# Made up your mind? Agents never get to do this, but you may look. The picture shows your last
# round, and your *regret*: how many clicks you have lost, on average, by not showing the best list.

# %%
print(env.unwrapped.weights)
plt.imshow(env.render())
plt.axis("off")
plt.show()

# %% [markdown]
# ## What a list earns
#
# The user clicks unless every item fails to attract them. The items attract independently, so a
# list $S$ earns, on average,
#
# $$r(S) = 1 - \prod_{i \in S} \bigl(1 - w(i)\bigr).$$
#
# ### Exercise 1
# Write $r(S)$. `weights` is an array with an entry for every item, and `ranking` an array of items.


# %%
def click_chance(weights, ranking):
    # BEGIN SOLUTION
    return 1 - np.prod(1 - weights[ranking])
    # END SOLUTION


# %%
check(click_chance)

# %% [markdown]
# Does the env agree? The share of users who click should settle on your number.

# %%
clicks = [env.step([0, 1, 2])[1] for _ in range(2_000)]
chance = click_chance(env.unwrapped.weights, np.array([0, 1, 2]))
plt.plot(np.cumsum(clicks) / np.arange(1, 2_001), label="share who clicked")
plt.axhline(chance, color="black", ls="--", label="r(S)")
plt.xlabel("Users")
plt.legend()
plt.show()

# %% [markdown]
# ## Reading ⋆
#
# An observation has one number for each slot.
#
# | code | name | meaning |
# |---|---|---|
# | 0 | `Feedback.NO_CLICK` | the user examined the item and passed over it |
# | 1 | `Feedback.CLICK` | the user examined the item and clicked |
# | 2 | `Feedback.UNSEEN`, or ⋆ | the user had already left |
#
# ### Exercise 2
# Return the items that the user examined, from the top. Both arguments are arrays.


# %%
def examined_items(ranking, observation):
    # BEGIN SOLUTION
    return [item for item, code in zip(ranking, observation) if code != Feedback.UNSEEN]
    # END SOLUTION


# %%
check(examined_items)

# %% [markdown]
# ## Estimating the weights
#
# Here is a shop whose four items are *equally* good, and a log of 5,000 users who all saw the same
# list. The obvious estimate of a weight is clicks divided by times shown.

# %%
weights = np.array([0.4, 0.4, 0.4, 0.4])
ranking = np.array([0, 1, 2, 3])
shop = gym.make("CascadeBandit-v0", weights=weights, n_slots=4)
shop.reset(seed=0)
log = [(ranking, shop.step(ranking)[0]) for _ in range(5_000)]

naive = np.mean([observation == Feedback.CLICK for _, observation in log], axis=0)
print("clicks / times shown:", naive)

# %% [markdown]
# By that measure item 3 is far worse than item 0, and it isn't. Each ⋆ was counted as a miss.
#
# ### Exercise 3
# Estimate each weight as clicks divided by times *examined*, or 0 for an item never examined. The
# log is a list of `(ranking, observation)` pairs of arrays. Return an array of `n_items` estimates.


# %%
def click_rates(log, n_items):
    # BEGIN SOLUTION
    clicks, examined = np.zeros(n_items), np.zeros(n_items)
    for ranking, observation in log:
        for item, code in zip(ranking, observation):
            examined[item] += code != Feedback.UNSEEN
            clicks[item] += code == Feedback.CLICK
    return clicks / np.maximum(examined, 1)
    # END SOLUTION


# %%
check(click_rates)

# %% [markdown]
# ### Exercise 4
# More data won't mend the naive estimate: it converges, but to the wrong number. Which? Return, for
# each slot of a fixed list, the chance that a user clicks that slot. Weights may be equal.


# %%
def naive_limits(weights, ranking):
    # BEGIN SOLUTION
    shown = weights[ranking]
    reached = np.cumprod([1, *(1 - shown[:-1])])
    return reached * shown
    # END SOLUTION


# %%
check(naive_limits)

# %%
slots = np.arange(4)
plt.bar(slots - 0.2, click_rates(log, 4), 0.4, color="#0072B2", label="clicks / times examined")
plt.bar(slots + 0.2, naive, 0.4, color="#E69F00", label="clicks / times shown")
plt.plot(slots + 0.2, naive_limits(weights, ranking), "ko", label="your prediction")
plt.axhline(0.4, color="black", ls="--", label="true weight")
plt.xticks(slots)
plt.xlabel("Item, from the top slot down")
plt.ylim(0, 0.58)
plt.legend(ncols=2)
plt.show()

# %% [markdown]
# ## Closing question
#
# $r(S)$ doesn't depend on the order of the list. Does the order matter to a shop that is still
# *learning*? Where would you put an item that you know nothing about?

# %% [markdown] tags=["answer"]
# **Answer.** The order changes what you learn. The top slot is always examined, and a slot below
# good items seldom is. So an unknown item teaches most at the top, and in this model it costs no
# more there. That stops being true as soon as users may give up before the end of the list.
