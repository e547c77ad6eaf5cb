"""The cell of control_convection.py as Gymnasium environments (pip install ".[gymnasium]")."""

from contextlib import suppress
from typing import Any

import gymnasium
import numpy as np
import torch
from control_convection import HEATERS, INTERVAL, OPTIONS, SENSORS, cell, convecting, heating, nusselt, readings
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

import torchfem_bq as bq

_LARGEST = 10.0  # of the readings
_FAILURE = -10.0  # the reward of a step that the solver cannot take


class ConvectionCells(VectorEnv):
    """An ensemble of cells. The reward is 1 - Nu, and an episode is cut off after so many `actions`.

    A member whose episode has ended starts a new one within the same step. The info then has its "final_obs".
    """

    def __init__(self, num_envs: int = 1, actions: int = 100) -> None:
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}
        self.num_envs = num_envs
        self.single_action_space = Box(-1.0, 1.0, (HEATERS,), np.float32)
        self.single_observation_space = Box(-_LARGEST, _LARGEST, (2 * len(SENSORS),), np.float32)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._flow = cell()
        self._ensemble = bq.Ensemble(self._flow, [self._flow.state()] * num_envs, **OPTIONS)
        self._length = actions
        self._ages = np.zeros(num_envs, int)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._ensemble.reset([self._new_start() for _ in range(self.num_envs)])
        self._ages[:] = 0
        return self._observations(), {}

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        ensemble = self._ensemble
        controls = heating(torch.tensor(np.asarray(actions), dtype=torch.float64).clamp(-1, 1))
        with suppress(bq.SolveError):
            ensemble.run(ensemble.states[0].time + INTERVAL, controls=controls)
        self._ages += 1
        terminated = np.isin(np.arange(self.num_envs), ensemble.failed)
        truncated = self._ages >= self._length
        rewards = np.where(terminated, _FAILURE, 1 - nusselt(ensemble.states).numpy())
        final = self._observations()
        infos: dict[str, Any] = {}
        for member in np.flatnonzero(terminated | truncated).tolist():
            infos = self._add_info(infos, {"final_obs": final[member], "final_info": {}}, member)
            ensemble.reset(self._new_start(), member=member)
            self._ages[member] = 0
        return self._observations() if infos else final, rewards, terminated, truncated, infos

    def _new_start(self) -> bq.State:
        return convecting(self._flow, int(self.np_random.integers(2**31)))

    def _observations(self) -> np.ndarray:
        return readings(self._ensemble.states).clamp(-_LARGEST, _LARGEST).float().numpy()


class ConvectionCell(gymnasium.Env):
    """One cell, for a library that takes no vector environment."""

    def __init__(self, actions: int = 100) -> None:
        self._cells = ConvectionCells(1, actions)
        self.action_space = self._cells.single_action_space
        self.observation_space = self._cells.single_observation_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._cells.reset(seed=int(self.np_random.integers(2**31)))[0][0], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self._cells.step(action[None])
        observation = infos.get("final_obs", observations)[0]
        return observation, float(rewards[0]), bool(terminated[0]), bool(truncated[0]), {}
