"""Networks for contextual envs, which score each of a round's candidates from its features."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn


def has_candidates(observation_space: spaces.Space[Any]) -> bool:
    return isinstance(observation_space, spaces.Dict) and "available" in observation_space.spaces


class CandidateRows(BaseFeaturesExtractor):
    """Outputs one row per candidate: its scaled features, followed by its `available` flag."""

    def __init__(self, observation_space: Any) -> None:
        super().__init__(observation_space, observation_space["features"].shape[-1])

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        available = observation["available"].unsqueeze(-1)
        features = observation["features"] * available
        # Divide by the root mean square over all the available candidates, which brings any env's
        # features to about unit size.
        squares = features.square().mean(-1, keepdim=True).sum(-2, keepdim=True)
        n_available = available.sum(-2, keepdim=True).clamp(min=1)
        scale = (squares / n_available).sqrt().clamp(min=1e-6)
        return torch.cat([features / scale, available], dim=-1)


class CandidateNetwork(nn.Module):
    """Actor and critic networks that apply the same weights to every candidate's row."""

    def __init__(self, n_features: int, width: int) -> None:
        super().__init__()
        self.latent_dim_pi = self.latent_dim_vf = width
        # ReLU is used because tanh is an odd function. A tanh network would start out unable to
        # represent an attraction probability that is an even function of the features.
        self.actor, self.critic = (
            nn.Sequential(
                nn.Linear(n_features, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
            )
            for _ in range(2)
        )

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(rows), self.forward_critic(rows)

    def forward_actor(self, rows: Tensor) -> Tensor:
        """Return each row's hidden units, followed by `available`, which the policy masks with."""
        return torch.cat([self.actor(rows[..., :-1]), rows[..., -1:]], dim=-1)

    def forward_critic(self, rows: Tensor) -> Tensor:
        """Return the mean of the hidden units over the available candidates."""
        available = rows[..., -1:]
        hidden: Tensor = self.critic(rows[..., :-1]) * available
        return hidden.sum(-2) / available.sum(-2).clamp(min=1)
