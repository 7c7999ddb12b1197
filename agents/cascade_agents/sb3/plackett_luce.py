"""A Plackett–Luce policy over rankings, for Stable-Baselines3's (SB3's) PPO and A2C."""

import math
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import Tensor, nn

from cascade_agents.sb3.candidates import (
    CandidateNetwork,
    CandidateRows,
    has_candidates,
    two_layers,
)


class PlackettLuce(Distribution):
    """A distribution over lists. Each slot is drawn from a softmax over the remaining items."""

    def __init__(self, n_slots: int) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.n_slots = n_slots

    def proba_distribution_net(self, latent_dim: int, n_items: int) -> nn.Module:
        return nn.Linear(latent_dim, n_items)

    def proba_distribution(self, logits: Tensor) -> "PlackettLuce":
        self.logits = logits
        self._slot_log_chances: Tensor | None = None
        return self

    def sample(self) -> Tensor:
        # Adding Gumbel noise and taking the top K is equivalent to drawing slot by slot.
        noise = -torch.empty_like(self.logits).exponential_().log()
        return (self.logits + noise).topk(self.n_slots).indices

    def mode(self) -> Tensor:
        return self.logits.topk(self.n_slots).indices

    def log_prob(self, actions: Tensor) -> Tensor:
        items = actions.long().unsqueeze(-1)
        # `picked` is one-hot, indexed by batch, slot and item.
        picked = torch.zeros(*actions.shape, self.logits.shape[-1], device=items.device)
        picked.scatter_(-1, items, 1.0)
        shown_above = picked.cumsum(dim=-2) > picked  # whether a higher slot holds the item
        # Mask with a finite value, because `entropy` would compute 0 × −∞ = NaN.
        logits = self.logits.unsqueeze(-2).masked_fill(shown_above, -1e30)
        self._slot_log_chances = logits.log_softmax(dim=-1)
        return self._slot_log_chances.gather(-1, items).sum(dim=(-2, -1))

    def entropy(self) -> Tensor | None:
        """Estimate the entropy without bias, from the lists last passed to `log_prob`.

        The estimate is the sum of each slot's entropy, given the items above that slot.
        """
        if self._slot_log_chances is None:
            return None
        return -(self._slot_log_chances.exp() * self._slot_log_chances).sum(dim=(-2, -1))

    def actions_from_params(self, logits: Tensor, deterministic: bool = False) -> Tensor:
        return self.proba_distribution(logits).get_actions(deterministic)

    def log_prob_from_params(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        actions = self.actions_from_params(logits)
        return actions, self.log_prob(actions)


class ItemNetwork(nn.Module):
    """Actor and critic networks that apply the same weights to every item.

    They read the observation of the `ClickCounts` wrapper: each item's 1 − 1/√(N + 1), where N
    counts its examinations, and then each item's click rate.
    """

    INPUTS = 6  # per item
    # Late in a run the best items need far larger logits than the rest. Unscaled outputs would
    # take too long to grow that large.
    LOGIT_SCALE = 10

    def __init__(self, width: int) -> None:
        super().__init__()
        self.latent_dim_pi, self.latent_dim_vf = width, 2 * width
        self.actor = two_layers(self.INPUTS, width, nn.Tanh)
        self.critic = two_layers(self.INPUTS, width, nn.Tanh)

    def _item_inputs(self, observation: Tensor) -> Tensor:
        confidence, rate = observation.chunk(2, dim=-1)
        uncertainty = (1 - confidence).clamp(min=1e-4)  # 1/√(N + 1)
        shrunk_rate = rate * (1 - uncertainty**2)  # clicks/(N + 1)
        # The log of the mean of N + 1 over all items, which measures how far the run has got.
        progress = (uncertainty**-2).mean(dim=-1, keepdim=True).log().expand_as(rate)
        best_rate = shrunk_rate.amax(dim=-1, keepdim=True)
        # The constants bring each input to about unit size.
        inputs = [
            4 * shrunk_rate - 1,
            2 * uncertainty - 1,
            -uncertainty.log() - 1,
            progress / 2 - 1,
            4 * (best_rate - shrunk_rate),
            4 * uncertainty * rate,
        ]
        return torch.stack(inputs, dim=-1)

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(observation), self.forward_critic(observation)

    def forward_actor(self, observation: Tensor) -> Tensor:
        hidden: Tensor = self.actor(self._item_inputs(observation))
        return hidden * self.LOGIT_SCALE

    def forward_critic(self, observation: Tensor) -> Tensor:
        hidden = self.critic(self._item_inputs(observation))
        return torch.cat([hidden.mean(dim=-2), hidden.amax(dim=-2)], dim=-1)


class PlackettLucePolicy(ActorCriticPolicy):
    """An actor-critic policy that never repeats an item, with its exact log-probability.

    The policy gives each of the L items a score, and draws a list of K from those scores:

    - On a `ClickCounts` observation, one small network scores every item from its own counts, so
      the same weights serve any L and K.
    - On an env with new candidates in every round, one network scores each from its features. An
      unavailable candidate is chosen only for a slot that would otherwise stay empty.
    - On any other observation, SB3's usual network gives the L scores.

    Args:
        *args: The arguments of SB3's `ActorCriticPolicy`, which the algorithm passes in.
        item_width: The width of the shared network's two hidden layers.
        **kwargs: Further arguments of `ActorCriticPolicy`, from the algorithm's `policy_kwargs`.

    Raises:
        ValueError: If the action space is not the env's own `MultiDiscrete`, or the observation is
            a `Dict` with no candidates, as on an env with sessions.
    """

    def __init__(self, *args: Any, item_width: int = 32, **kwargs: Any) -> None:
        self.item_width = item_width
        observation_space = args[0] if args else kwargs["observation_space"]
        if has_candidates(observation_space):
            kwargs["features_extractor_class"] = CandidateRows
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        if not isinstance(self.action_space, spaces.MultiDiscrete):
            raise ValueError("PlackettLucePolicy needs the env's own MultiDiscrete action space.")
        is_dict = isinstance(self.observation_space, spaces.Dict)
        if is_dict and isinstance(self.features_extractor, FlattenExtractor):
            raise ValueError(
                "PlackettLucePolicy can't read this Dict observation. Wrap the env in ClickCounts "
                "from cascade_gym.wrappers, or in Gymnasium's FlattenObservation."
            )
        n_items = int(self.action_space.nvec[0])
        self._head = PlackettLuce(len(self.action_space.nvec))
        self.shares_weights = shares_weights(self.observation_space, self.action_space)
        self._by_features = has_candidates(self.observation_space)
        if self._by_features:
            self.mlp_extractor = CandidateNetwork(self.features_dim, self.item_width)  # type: ignore[assignment]
        elif self.shares_weights:
            self.mlp_extractor = ItemNetwork(self.item_width)  # type: ignore[assignment]
        else:
            self._build_mlp_extractor()
        # A network that is applied to each item in turn outputs only that item's score.
        outputs = 1 if self.shares_weights or self._by_features else n_items
        self.action_net = self._head.proba_distribution_net(
            self.mlp_extractor.latent_dim_pi, outputs
        )
        self.value_net = nn.Linear(self.mlp_extractor.latent_dim_vf, 1)
        if self.ortho_init:  # The gains are SB3's own.
            gains = {self.mlp_extractor: math.sqrt(2), self.action_net: 0.01, self.value_net: 1}
            for module, gain in gains.items():
                for layer in module.modules():
                    self.init_weights(layer, gain)
        settings: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Distribution:
        if self._by_features:
            hidden, available = latent_pi[..., :-1], latent_pi[..., -1]
            logits = self.action_net(hidden).squeeze(-1)
            # −1e9 is above the −1e30 of an item already shown, so these can fill leftover slots.
            return self._head.proba_distribution(logits.masked_fill(available == 0, -1e9))
        return self._head.proba_distribution(self.action_net(latent_pi).flatten(start_dim=1))

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"item_width": self.item_width}


def shares_weights(observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> bool:
    """Return whether these are the spaces of `ClickCounts`, where all items share one network."""
    if not isinstance(action_space, spaces.MultiDiscrete):
        return False
    n_items = int(action_space.nvec[0])
    return observation_space == spaces.Box(0, 1, (2 * n_items,))
