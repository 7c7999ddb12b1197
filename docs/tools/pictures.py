"""Draw the tutorial's and the envs' pictures. Run: python docs/tools/pictures.py [FOLDER]"""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from cascade_gym.experiments import compare

BLUE, SAND, GREY = "#0072B2", "#F6D9A8", "#F2F2F2"


def cascade():
    figure = Figure(figsize=(6.4, 2.1))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(2.6, -0.6))
    ax.axis("off")
    slots = [
        ("item 5, weight 0.1", "The user doesn't like it, and reads on.", SAND, "black"),
        ("item 3, weight 0.5", "The user likes it, clicks, and leaves.", BLUE, "white"),
        ("item 4, weight 0.2", "The user never sees it.", GREY, "#6B6B6B"),
    ]
    for slot, (item, story, colour, ink) in enumerate(slots):
        card = {"boxstyle": "round,pad=0.7", "facecolor": colour, "edgecolor": "none"}
        ax.text(1, slot, item, color=ink, size=12, va="center", bbox=card)
        ax.text(4.4, slot, story, size=12, va="center")
    ax.annotate("", (0.4, 1.1), (0.4, -0.3), arrowprops={"arrowstyle": "-|>", "linewidth": 2})
    return figure


def fixed(ax, env):
    ax.bar(range(env.n_items), env.weights, color=BLUE)
    ax.set(xlabel="item", ylabel="weight")


def features(ax, env):
    ax.scatter(np.abs(env.features[:, 0]), env.weights, s=12, color=BLUE)
    ax.set(xlabel="an item's first feature", ylabel="weight")


def drift(ax, env):
    env.reset(seed=0)
    weights = []
    for _ in range(50):
        weights.append(env.weights.copy())
        env.step([0, 1, 2])
    ax.imshow(np.transpose(weights), aspect="auto", cmap="Blues", interpolation="nearest")
    ax.set(xlabel="round (darker is better)", ylabel="item")


def clicks(ax, env):
    ax.bar(["1", "2", "3"], [1, 1 / 2, 1 / 3], color=BLUE)
    ax.set(xlabel="slot", ylabel="looked at")


def contexts(ax, env):
    z = np.linspace(-1, 1)
    for weights in (0.2 * (1 + z), 1 / (1 + np.exp(2 - 2 * z)), 0.6 * z**2):
        ax.plot(z, weights)
    ax.set(xlabel="a hidden mix of the features", ylabel="weight")


def sessions(ax, env):
    ax.plot(np.unique(env.attraction, axis=1), "o-", color=BLUE)
    ax.set(xlabel="the user's trust", ylabel="weight", xticks=range(4))


# Each family's id, its arguments, and the clicks that its round should show.
FAMILIES = {
    fixed: ("CascadeBandit-v0", {}, [0, 1, 2]),
    features: ("LinearCascadeBandit-v0", {"n_features": 2}, [0, 0, 1]),
    drift: ("DriftingCascadeBandit-v0", {"period": 10}, [1, 2, 2]),
    clicks: ("PositionBasedBandit-v0", {}, [1, 0, 1]),
    contexts: ("ContextualCascadeBandit-v0", {}, [0, 1, 2]),
    sessions: ("CascadeSession-v0", {}, [1, 2, 2]),
}


def family(chart, env_id, arguments, codes):
    env = gym.make(env_id, n_slots=3, render_mode="rgb_array", **arguments)
    for seed in range(10_000):
        env.reset(seed=seed)
        seen = env.step([3, 7, 1])[0]
        if list(seen["feedback"] if isinstance(seen, dict) else seen) == codes:
            break
    figure = Figure(figsize=(3, 2.8), layout="constrained")
    top, bottom = figure.subfigures(2)
    frame = top.add_axes((0, 0, 1, 1))
    frame.imshow(env.render())
    frame.axis("off")
    ax = bottom.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    chart(ax, env.unwrapped)
    return figure


def main(folder=Path(__file__).parents[1] / "images"):
    figures = {f"env_{chart.__name__}": family(chart, *rest) for chart, rest in FAMILIES.items()}
    for name, figure in (figures | {"cascade": cascade()}).items():
        figure.savefig(Path(folder, f"{name}.png"), dpi=120)
    agents = ["CTS", "CascadeUCB1", "Greedy", "Random"]
    results = compare(agents, horizon=10_000, runs=10, jobs=1)
    results.plot().savefig(Path(folder, "tutorial.png"), dpi=85)


if __name__ == "__main__":
    main(*sys.argv[1:])
