"""Networks that score items from their features, for envs with new candidates in every round."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn


def has_candidates(observation_space: spaces.Space[Any]) -> bool:
    return isinstance(observation_space, spaces.Dict) and "available" in observation_space.spaces


def two_layers(n_inputs: int, width: int, activation: type[nn.Module]) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(n_inputs, width), activation(), nn.Linear(width, width), activation()
    )


class CandidateRows(BaseFeaturesExtractor):
    """Outputs one row per candidate: its scaled features, followed by its `available` flag."""

    def __init__(self, observation_space: Any) -> None:
        super().__init__(observation_space, observation_space["features"].shape[-1])

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        available = observation["available"].unsqueeze(-1)
        features = observation["features"] * available
        # Divide by the root mean square over all the available candidates, which brings any env's
        # features to about unit size.
        # The axes are (batch, candidate, feature).
        squares = features.square().mean(dim=-1, keepdim=True).sum(dim=-2, keepdim=True)
        n_available = available.sum(dim=-2, keepdim=True).clamp(min=1)
        scale = (squares / n_available).sqrt().clamp(min=1e-6)
        return torch.cat([features / scale, available], dim=-1)


class CandidateNetwork(nn.Module):
    """Actor and critic networks that apply the same weights to every candidate's row."""

    def __init__(self, n_features: int, width: int) -> None:
        super().__init__()
        self.latent_dim_pi = self.latent_dim_vf = width  # the actor's and critic's output sizes
        # With SB3's usual tanh, the initial zero biases force f(−x) = −f(x), so the network could
        # not at first represent a score such as x². ReLU has no such limit.
        self.actor = two_layers(n_features, width, nn.ReLU)
        self.critic = two_layers(n_features, width, nn.ReLU)

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(rows), self.forward_critic(rows)

    def forward_actor(self, rows: Tensor) -> Tensor:
        """Return each row's hidden units, followed by its `available` flag for masking."""
        features, available = rows[..., :-1], rows[..., -1:]
        return torch.cat([self.actor(features), available], dim=-1)

    def forward_critic(self, rows: Tensor) -> Tensor:
        """Return the mean of the hidden units over the available candidates."""
        features, available = rows[..., :-1], rows[..., -1:]
        hidden: Tensor = self.critic(features) * available
        return hidden.sum(dim=-2) / available.sum(dim=-2).clamp(min=1)
