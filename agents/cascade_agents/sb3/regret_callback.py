"""A callback that adds the regret to the logs of Stable-Baselines3 (SB3)."""

from stable_baselines3.common.callbacks import BaseCallback


class RegretCallback(BaseCallback):
    """Log `rollout/regret`, the regret of all the training envs so far, to SB3's logger.

    It logs nothing in a run of `cascade_gym.experiments`, which gives the agent an empty `info`.

    Args:
        verbose: SB3's verbosity level. This callback prints nothing itself.
    """

    _regret = 0.0

    def _on_step(self) -> bool:
        regrets = [info["regret"] for info in self.locals["infos"] if "regret" in info]
        if regrets:
            self._regret += sum(regrets)
            self.logger.record("rollout/regret", self._regret)
        return True
