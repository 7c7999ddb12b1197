"""Animate an agent learning. Run: python examples/animation.py [FILE.gif] [FRAMES]"""

import io
import sys

import gymnasium as gym
import numpy as np
from PIL import Image

from cascade_agents import CTS
from cascade_gym.experiments import plot_beliefs

HEIGHT = 330


def frame(agent, env):
    figure, png = plot_beliefs(agent, env), io.BytesIO()
    figure.axes[0].set_ylim(0, 0.75)
    figure.savefig(png, format="png", dpi=HEIGHT / figure.get_figheight())
    beliefs, shown = Image.open(png), Image.fromarray(env.render())
    shown = shown.resize((shown.width * 3 // 4, shown.height * 3 // 4), Image.Resampling.LANCZOS)
    both = Image.new("RGB", (shown.width + beliefs.width, beliefs.height), "white")
    both.paste(shown, (0, (beliefs.height - shown.height) // 3))
    both.paste(beliefs, (shown.width, 0))
    return both.quantize(48, dither=Image.Dither.NONE)


def main(path="learning.gif", n_frames=36):
    env = gym.make(
        "CascadeBandit-v0", n_items=12, n_slots=3, levels=(0.4, 0.2, 0.08), render_mode="rgb_array"
    )
    agent, frames = CTS(12, 3, seed=0), []
    env.reset(seed=0)
    for until in np.unique(np.geomspace(1, 5_000, int(n_frames)).round()):
        while agent.round <= until:
            ranking = agent.act()
            agent.update(ranking, env.step(ranking)[0])
        frames.append(frame(agent, env))
    durations = [350] * (len(frames) - 1) + [2_500]
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=durations, loop=0)
    print(f"Wrote {len(frames)} frames to {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
