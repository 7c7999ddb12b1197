"""`compare` trains Stable-Baselines3 algorithms and policies that are given as classes."""

import functools
from pathlib import Path

import pytest

from cascade_gym.envs import ClickEnv
from cascade_gym.experiments import compare

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.policies import ActorCriticPolicy  # noqa: E402

pytestmark = pytest.mark.usefixtures("spare_workers")
SHORT = {"horizon": 70, "runs": 1, "jobs": 1}
TINY = "n_steps=16,batch_size=16,n_epochs=1"
SEEN = []  # for each update of `MyPPO`: its boldness, its observations' shape, the keys of `info`


class MyPPO(sb3.PPO):
    def __init__(self, *args, boldness=1, **kwargs):
        super().__init__(*args, **kwargs)
        self.boldness = boldness

    def train(self):
        infos = self.env.buf_infos
        SEEN.append((self.boldness, self.observation_space.shape, set().union(*infos)))
        super().train()


class MyPolicy(ActorCriticPolicy):
    def __init__(self, observation_space, *args, **kwargs):
        assert observation_space.shape == (32,), "needs ClickCounts"
        super().__init__(observation_space, *args, **kwargs)


@pytest.mark.parametrize(
    "agent",
    [
        f"sb3_contrib::RecurrentPPO:{TINY},policy_kwargs={{'lstm_hidden_size': 4}}",
        "sb3_contrib::QRDQN:learning_starts=100",
        "SAC:preset=sb3,learning_starts=60,net_arch=[4]",
        f"PPO:preset=sb3,{TINY},wrappers=ClickCounts+SlotBySlot,n_envs=2",
        functools.partial(sb3.A2C, policy=MyPolicy, preset="sb3"),
    ],
)
def test_it_plays_exactly_the_horizon(agent, monkeypatch):
    stepped, real_step = [], ClickEnv.step

    def counting_step(env, action):
        stepped.append(action)
        return real_step(env, action)

    monkeypatch.setattr(ClickEnv, "step", counting_step)
    assert compare([agent], **SHORT).curves().step.max() == len(stepped) == 70


def test_a_subclass_gets_its_own_parameters_and_no_info():
    SEEN.clear()
    agent = functools.partial(MyPPO, n_steps=32, batch_size=32, boldness=3, wrappers="ClickCounts")
    compare([agent], **SHORT)
    assert [(3, (32,), {"TimeLimit.truncated"})] * 2 == SEEN


@pytest.mark.slow
def test_a_class_and_a_policy_from_a_file_run_as_the_librarys_would():
    Path("mine.py").write_text(
        "from stable_baselines3 import PPO\n"
        "from stable_baselines3.common.policies import ActorCriticPolicy\n"
        "class MyPPO(PPO): pass\n"
        "class MyPolicy(ActorCriticPolicy): pass\n"
    )
    agents = [
        f"PPO:preset=sb3,{TINY}",
        f"mine.py::MyPPO:{TINY}",
        f"PPO:preset=sb3,{TINY},policy=mine.py::MyPolicy",
    ]
    regrets = compare(agents, **SHORT).summary().regret_mean
    assert (len(regrets), regrets.nunique()) == (3, 1)


def test_wrappers_that_the_algorithm_cannot_take_are_refused():
    with pytest.raises(ValueError, match="only supports"):
        compare(["SAC:wrappers=SlotBySlot"], **SHORT)
