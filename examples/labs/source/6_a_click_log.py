# %% [markdown]
# # Lab 6: From a click log to a race
#
# A search engine has a log of what it showed and what was clicked. You can't try a new ranker on
# yesterday's users, but you can fit a model of them, and try it on that.
#
# **Goals.** By the end you can
# - fit the cascade model to a log, and say how the naive click rates mislead;
# - write an agent as one formula, and tune it;
# - race it on the fitted users.
#
# In an exercise, replace `raise NotImplementedError` with your own code, and run the `check`.

# %%
import math

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from cascade_agents import score_agent
from cascade_gym.data import fit_clicks, read_clicks
from cascade_gym.experiments import compare, run, tune
from cascade_gym.labs import check

# %% [markdown]
# ## A log
#
# The next cell makes one up. Its old ranker has firm habits, which have nothing to do with what users
# like. If you have a log of your own, put its path in `LOG`: the lab takes its most frequent query.

# %%
LOG = None  # such as "train.txt.gz"


class OldRanker:
    rng = np.random.default_rng(0)

    def act(self):
        return np.argsort(np.arange(10) + 1.5 * self.rng.standard_normal(10))[:8]

    def update(self, ranking, observation):
        pass


if LOG is None:
    weights = [0.22, 0.12, 0.3, 0.1, 0.15, 0.42, 0.08, 0.36, 0.18, 0.26]
    shop = gym.make("CascadeBandit-v0", weights=weights, n_slots=8, horizon=20_000)
    log = read_clicks(run(OldRanker(), shop, record=True).log)
else:
    log = read_clicks(LOG)
print(log.description)

query = pd.Series([query for query, _, _ in log.pages()]).mode()[0]
pages = [(items, clicks) for own, items, clicks in log.pages() if own == query]
pages[:3]

# %% [markdown]
# ## Naive click rates
#
# A page is a pair of lists: its items from the top, and whether each was clicked.
#
# ### Exercise 1
# Return a dict from each item to its clicks divided by the times it was shown. Leave `pages` as it
# is, since later cells use it.


# %%
def naive_rates(pages):
    # BEGIN SOLUTION
    shown, clicked = {}, {}
    for items, clicks in pages:
        for item, click in zip(items, clicks):
            shown[item] = shown.get(item, 0) + 1
            clicked[item] = clicked.get(item, 0) + click
    return {item: clicked[item] / shown[item] for item in shown}
    # END SOLUTION


# %%
check(naive_rates)

# %% [markdown]
# ## The cascade model
#
# In the cascade a user reads down to the *first* click, or to the end if there is none. Only those
# slots are trials, and real users' later clicks are left out. To keep a rare item from getting 0 or 1,
#
# $$w = \frac{1 + \text{clicks}}{2 + \text{trials}}.$$
#
# ### Exercise 2
# Return a dict from each item that was shown to its $w$.


# %%
def fit_cascade(pages):
    # BEGIN SOLUTION
    trials = {item: 0 for items, _ in pages for item in items}
    clicked = dict(trials)
    for items, clicks in pages:
        for item, click in zip(items, clicks):
            trials[item] += 1
            clicked[item] += click
            if click:
                break
    return {item: (1 + clicked[item]) / (2 + trials[item]) for item in trials}
    # END SOLUTION


# %%
check(fit_cascade)

# %% [markdown]
# Which three items would you show by each measure?

# %%
places = pd.DataFrame(
    [(i, k) for items, _ in pages for k, i in enumerate(items, 1)], columns=["item", "slot"]
)
usual = places.groupby("item").slot.agg(["mean", "size"]).nlargest(10, "size").sort_values("mean")
rates = pd.DataFrame({"clicks / times shown": naive_rates(pages), "fitted w": fit_cascade(pages)})
rates.loc[usual.index].plot.bar(color=["#E69F00", "#0072B2"], rot=0 if LOG is None else 45)
plt.xlabel("Item, from the one usually on top down")
plt.show()

# %% [markdown]
# Is the cascade the right model? *Perplexity* is how surprised a model is by pages that it wasn't
# fitted to: 1 is perfect, and 2 is a coin. The other three models let a user click more than once.

# %%
train, test = log.split()
{
    model: round(fit_clicks(train, model).perplexity(test), 4)
    for model in ("cascade", "dcm", "dbn", "pbm")
}

# %% [markdown]
# ## An agent in one formula
#
# `score_agent` turns a function that scores one item into an agent, and compiles it. It shows
# unexamined items first, so you needn't fear a division by zero. Try a bonus that knows that rare
# clicks vary little. With $m$ = clicks$/N$ and $r = c \log(t) / N$,
#
# $$U = m + \sqrt{m\,(1 - m)\; r} + r.$$
#
# ### Exercise 3
# Return $U$. The arguments are single numbers, so use `math.sqrt` and `math.log`.


# %%
@score_agent
def MyIndex(clicks, examined, t, c=4.0):
    # BEGIN SOLUTION
    m, r = clicks / examined, c * math.log(t) / examined
    return m + math.sqrt(m * (1 - m) * r) + r
    # END SOLUTION


# %%
check(MyIndex)

# %% [markdown]
# ## Tune it
#
# `ClickLogBandit-v0` plays the fitted users. `tune` searches for the best $c$, on seeds that the race
# below doesn't use.

# %%
problem = {"clicks": log, "query": query, "n_items": len(usual), "n_slots": 3, "min_shown": 1}
found = tune(
    MyIndex, {"c": (0.01, 10, "log")}, trials=16, env_kwargs=problem, horizon=20_000, jobs=1
)
plt.loglog(found.trials.c, found.trials.regret_mean, "o")
plt.xlabel("c")
plt.ylabel("Regret on the tuning seeds")
plt.show()

# %% [markdown]
# ## The race

# %%
agents = {
    "MyIndex, tuned": found.best,
    "MyIndex": MyIndex,
    "CTS": "CTS",
    "RankedKL-UCB": "RankedKL-UCB",
}
compare(agents, env_kwargs=problem, horizon=20_000, runs=20, jobs=1).plot()

# %% [markdown]
# ## Closing question
#
# Your tuned agent does well on these users. Give two reasons why it may do less well on the people who
# made the log.

# %% [markdown] tags=["answer"]
# **Answer.** It was tuned on the very problem that it is judged on. The seeds differ, but the weights
# don't, and CTS wasn't tuned at all: judge a tuned constant on other queries. And the users are a
# model. Real people click twice, give up, and trust the top slot, so the order of a list matters to
# them and not to the cascade. Put `"model": "pbm"` into `problem`, and race again.
