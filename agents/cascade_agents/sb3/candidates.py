"""One network that scores each of a round's candidates from its features."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn


def has_candidates(observation_space: spaces.Space[Any]) -> bool:
    return isinstance(observation_space, spaces.Dict) and "available" in observation_space.spaces


class CandidateRows(BaseFeaturesExtractor):
    """Gives each row's features, and then whether it is available."""

    def __init__(self, observation_space: Any) -> None:
        super().__init__(observation_space, observation_space["features"].shape[-1])

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        available = observation["available"].unsqueeze(-1)
        features = observation["features"] * available
        # One factor for the whole round brings any env's features to about unit size.
        squares = features.square().mean(-1, keepdim=True).sum(-2, keepdim=True)
        size = (squares / available.sum(-2, keepdim=True).clamp(min=1)).sqrt().clamp(min=1e-6)
        return torch.cat([features / size, available], dim=-1)


class CandidateNetwork(nn.Module):
    def __init__(self, n_features: int, width: int) -> None:
        super().__init__()
        self.latent_dim_pi = self.latent_dim_vf = width
        # Not tanh: it is odd, so it starts blind to a weight that is even in the features.
        self.actor, self.critic = (
            nn.Sequential(
                nn.Linear(n_features, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
            )
            for _ in range(2)
        )

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(rows), self.forward_critic(rows)

    def forward_actor(self, rows: Tensor) -> Tensor:
        """Keep `available` as the last column, for the policy to mask by."""
        return torch.cat([self.actor(rows[..., :-1]), rows[..., -1:]], dim=-1)

    def forward_critic(self, rows: Tensor) -> Tensor:
        available = rows[..., -1:]
        hidden: Tensor = self.critic(rows[..., :-1]) * available
        return hidden.sum(-2) / available.sum(-2).clamp(min=1)
