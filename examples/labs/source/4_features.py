# %% [markdown]
# # Lab 4: Features
#
# With hundreds of items there is no time to try each one. But if items have *features*, a click on
# one item teaches you about all those like it.
#
# **Goals.** By the end you can
# - turn a history of likes into item features (the paper's Algorithm 4);
# - estimate all weights at once, by ridge regression;
# - write LinTS-Cascade, and see how much the features save.
#
# In an exercise, replace `raise NotImplementedError` with your own code, and run the `check`.

# %%
import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from cascade_agents import CTS
from cascade_gym import Feedback
from cascade_gym.data import read_likes
from cascade_gym.experiments import run
from cascade_gym.labs import check

# %% [markdown]
# ## A history
#
# A history is a table $A$ with a row for each earlier user and a column for each item: 1 if they
# liked it. The next cell makes one up. If you have downloaded MovieLens, put its path in `RATINGS`,
# and real people take the place of the made-up ones: some as the history, and the others as your users.

# %%
RATINGS = None  # such as "ml-latest-small.zip"

rng = np.random.default_rng(0)
if RATINGS is None:
    env = gym.make("CascadeBandit-v0", n_items=256, n_slots=4)
    history = (rng.random((200, 256)) < env.unwrapped.weights).astype(float)
else:
    likes = read_likes(RATINGS).matrix
    people = rng.permutation(likes.shape[0])
    earlier, later = np.split(people, [min(people.size // 2, 2_000)])
    history = likes[earlier].toarray().astype(float)
    env = gym.make("RatingsCascadeBandit-v0", ratings=likes[later], train_fraction=0)

plt.imshow(history, cmap="Greys", aspect="auto", interpolation="nearest")
plt.xlabel("Item")
plt.ylabel("Earlier user")
plt.show()

# %% [markdown]
# ## Algorithm 4
#
# The singular value decomposition writes $A = U S V^\top$. Keeping the $d$ largest singular values
# gives the best summary of $A$ in $d$ numbers an item. Item $i$'s features $x(i)$ are row $i$ of
# $V S$, cut to $d$ columns. The theory wants $\|x(i)\| \le 1/\sqrt{K}$, so we then scale all rows by
# one factor, to give the longest exactly that length.
#
# ### Exercise 1
# Return the $L \times d$ array of features. Use `np.linalg.svd(history, full_matrices=False)`.
# Keep the arguments' names. In this and the later exercises, $d$ may be 1.


# %%
def item_features(history, d, k):
    # BEGIN SOLUTION
    _, s, vt = np.linalg.svd(history, full_matrices=False)
    features = vt[:d].T * s[:d]
    return features / (np.linalg.norm(features, axis=1).max() * np.sqrt(k))
    # END SOLUTION


# %%
check(item_features)

# %% [markdown]
# Each dot is an item, coloured by its true weight. Which direction tells the good from the poor?

# %%
features = item_features(history, d=3, k=4)
plt.scatter(features[:, 0], features[:, 1], c=env.unwrapped.weights)
plt.colorbar(label="True weight")
plt.xlabel("Feature 1")
plt.ylabel("Feature 2")
plt.show()

# %% [markdown]
# ## All weights from $d$ numbers
#
# Suppose that $w(i) \approx x(i) \cdot \beta$. Ridge regression estimates $\beta$ by $\mu = M^{-1} b$,
# where
#
# $$M = I + \sum_i N(i)\, x(i)\, x(i)^\top, \qquad b = \sum_i \text{clicks}(i)\, x(i).$$
#
# $M$ is large in the directions that you have seen much of, so $M^{-1}$ says where you are unsure.
#
# ### Exercise 2
# Return the pair of arrays `M, mu`. At first, no item has been examined.


# %%
def ridge(features, clicks, examined):
    # BEGIN SOLUTION
    M = np.eye(features.shape[1]) + (features.T * examined) @ features
    return M, np.linalg.solve(M, features.T @ clicks)
    # END SOLUTION


# %%
check(ridge)

# %% [markdown]
# ## LinTS-Cascade
#
# Thompson sampling now draws one vector, in place of one number for each item:
#
# $$\theta = \mu + \lambda\, v \sqrt{K}\; M^{-1/2} \xi, \qquad v = 3\sqrt{d \log t}, \quad \xi \sim N(0, I).$$
#
# For $M^{-1/2}$ any matrix $C$ with $C C^\top = M^{-1}$ will do, and `np.linalg.cholesky` finds one.
#
# ### Exercise 3
# Return one draw of $\theta$. The first round has $t = 1$.


# %%
def sample_theta(M, mu, t, k, lam, rng):
    # BEGIN SOLUTION
    v = 3 * np.sqrt(mu.size * np.log(t))
    root = np.linalg.cholesky(np.linalg.inv(M))
    return mu + lam * v * np.sqrt(k) * root @ rng.standard_normal(mu.size)
    # END SOLUTION


# %%
check(sample_theta)

# %% [markdown]
# ### Exercise 4
# Put it together: show the $K$ items with the highest $x(i) \cdot \theta$. Keep a default for `lam`.


# %%
class MyLinTS:
    def __init__(self, features, n_slots, seed=None, lam=0.04):
        self.features, self.n_slots, self.lam = features, n_slots, lam
        self.clicks, self.examined = np.zeros(len(features)), np.zeros(len(features))
        self.rng, self.t = np.random.default_rng(seed), 1

    def act(self):
        # BEGIN SOLUTION
        M, mu = ridge(self.features, self.clicks, self.examined)
        theta = sample_theta(M, mu, self.t, self.n_slots, self.lam, self.rng)
        return np.argsort(-self.features @ theta)[: self.n_slots]
        # END SOLUTION

    def update(self, ranking, observation):
        for item, code in zip(ranking, observation):
            if code != Feedback.UNSEEN:
                self.examined[item] += 1
                self.clicks[item] += code
        self.t += 1


# %%
check(MyLinTS)

# %% [markdown]
# CTS must try every item. Your agent has only $d$ numbers to learn.

# %%
agents = {f"MyLinTS, d = {d}": MyLinTS(item_features(history, d, 4), 4, seed=0) for d in (1, 3, 10)}
for label, agent in {"CTS": CTS(len(features), 4, seed=0), **agents}.items():
    episode = run(agent, env)
    plt.plot(episode.steps, episode.curve, label=label)
plt.xlabel("Round")
plt.ylabel("Regret")
plt.legend()
plt.show()

# %% [markdown]
# ## Closing question
#
# On the made-up history, more features make things worse. Why? And is there a horizon at which CTS,
# which ignores the features, could overtake your agent?

# %% [markdown] tags=["answer"]
# **Answer.** The made-up users like items independently, so the history holds one real signal, each
# item's click rate, and the first feature carries it. The others are noise that costs rounds to
# rule out. Even on real users one feature is hard to beat: every round's list is for a stranger,
# so popularity is most of what counts. And yes: the linear model is
# only an approximation. If no $\theta$ that fits the clicks puts the truly best items on top, the
# agent's regret grows like $T$ for ever, while CTS's grows like $\log T$.
