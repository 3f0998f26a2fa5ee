"""PPO that also trains the filter, the residual model and the meta-adapter.

PPO sees the policy's raw samples, while the environment executes the filtered ones. An update is rsl_rl's own: for
each mini-batch, losses, backward, step. Twice in it, between the backward pass and the step, `SafetyLearner` takes a
batch of recorded ticks through the QP again, in the same three stages, and its gradients join PPO's.
"""

import math
import os
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from rsl_rl.algorithms import PPO
from rsl_rl.utils import resolve_callable
from tensordict import TensorDict
from torch import Tensor

from safemind.common.errors import UserError
from safemind.control.port import find_shield_term
from safemind.walking.mirror import symmetrise
from safemind_agents import checkpoint, stock_checkpoint
from safemind_agents.actor import mean_parameters, replayed_mean
from safemind_agents.experience import ReplayBatch
from safemind_agents.exporting import export_saved
from safemind_agents.guards import StepCheck, checked_norm, observed_terms
from safemind_agents.imitation import imitate
from safemind_agents.models import ShieldedActor
from safemind_agents.muon import use_muon
from safemind_agents.safety_learner import SafetyCfg, SafetyLearner
from safemind_agents.semantic_learner import SemanticLearner

_FINE_TUNING_RATE = 1e-4


class SafeMindPPO(PPO):
    """`SafeMindAlgorithmCfg` describes the added arguments."""

    learning_rate: float
    policy_spec: dict[str, Any]

    def __init__(
        self,
        *args: Any,
        method: str,
        safety_losses: list[str],
        filter_learning_rate: float,
        correction_coef: float,
        violation_coef: float,
        replays: int,
        replay_share: float,
        min_reward: float | None,
        mirror: str | None,
        guide: str | None,
        guided_steps: int,
        constraints: str | None,
        most_noise: tuple[float, float, int] | None,
        muon: bool,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.method, self.min_reward = method, min_reward
        self._replay_every = max(1, self.num_learning_epochs * self.num_mini_batches // replays)
        self._pretraining: dict | None = None
        self._safety_cfg = SafetyCfg(
            safety_losses, filter_learning_rate, correction_coef, violation_coef, replay_share, self.max_grad_norm
        )
        self._find_mirrors = None if mirror is None else resolve_callable(mirror)
        self._guide, self._guided_steps = guide and resolve_callable(guide), guided_steps
        self._ending_chance, self._muon = constraints and resolve_callable(constraints), muon
        self._most_noise = most_noise
        self._adopted = False
        """Whether the policy came from a stock checkpoint."""
        self._guidance: list[Tensor] = []
        self.statistics: dict[str, float] = {}
        """The last update's, by TensorBoard tag."""
        self._means: dict[str, list[Tensor]] = defaultdict(list)
        self._replay_batch: ReplayBatch | None = None
        self._optimizer_steps = 0
        self._log: dict[str, Any] = {}
        self._endings = torch.zeros(2, device=self.device)

    @staticmethod
    def construct_algorithm(obs: TensorDict, env: Any, cfg: dict, device: str) -> "SafeMindPPO":
        # The stock runner, which `isaaclab train` and `isaaclab play` insist on, would unpickle arbitrary objects.
        os.environ["TORCH_FORCE_WEIGHTS_ONLY_LOAD"] = "1"
        algorithm = PPO.construct_algorithm(obs, env, cfg, device)
        assert isinstance(algorithm, SafeMindPPO)
        algorithm._attach(env.unwrapped, cfg)
        algorithm.policy_spec = algorithm.term.describe_policy(algorithm._raw_actor.obs_groups, env.clip_actions)
        return algorithm

    def _attach(self, env: Any, cfg: dict) -> None:
        self.env, self.term, self.activation = env, find_shield_term(env), cfg["actor"]["activation"]
        self.safety = SafetyLearner(
            self._safety_cfg, env, self._raw_actor, self.gpu_world_size, self.grad_reduce_bucket_mb
        )
        self._check = StepCheck(env)
        self.semantics = SemanticLearner.find(env)
        self._encoder_weights: dict | None = None
        """A checkpoint's, which a task without regions passes on unchanged."""
        self.optimizer.register_step_pre_hook(lambda *_: self._before_step())
        if self._muon:
            use_muon(self)
        if self._find_mirrors and (self._raw_actor.is_recurrent or self._raw_critic.is_recurrent):
            warnings.warn("Symmetry is off, as a recurrent network has no known mirror.", stacklevel=1)
            self._find_mirrors = None
        self._mirrors = self._find_mirrors and self._find_mirrors(env)
        self._symmetrise(gain=0.5**0.5)
        self.optimizer.register_step_post_hook(lambda *_: self._symmetrise())
        self._raw_gradients: dict[str, list[Tensor]] = defaultdict(list)
        for name, model in (("policy", self._raw_actor), ("critic", self._raw_critic)):
            # The limits stay the same until the policy walks. Random weights on them would then trip it.
            if columns := self._limit_columns(model):
                (model.rnn.rnn.weight_ih_l0 if model.is_recurrent else model.mlp[0].weight).data[:, columns] = 0.0
            for parameter in model.parameters():
                parameter.register_post_accumulate_grad_hook(
                    lambda done, name=name: self._raw_gradients[name].append(done.grad.norm())
                )

    def _limit_columns(self, model: Any) -> list[int]:
        """Of its input, where the observation of the limits lies."""
        return [column for column, term in enumerate(observed_terms(self.env, model.obs_groups)) if term == "limits"]

    def _symmetrise(self, gain: float = 0.5) -> None:
        if self._mirrors:
            groups, actions = self._mirrors
            symmetrise(self._raw_actor, groups, actions, gain)
            symmetrise(self._raw_critic, groups, None, gain)

    def act(self, obs: TensorDict) -> Tensor:
        self.term.controller.observer = self.safety.experience.add
        # A rollout is guided whole or not at all. The step counter is restored on resume.
        if self._guide and self.env.common_step_counter - self.storage.step < self._guided_steps:
            self._guidance.append(self._guide(self.env))
        return super().act(obs)

    def process_env_step(self, obs: TensorDict, rewards: Tensor, dones: Tensor, extras: dict[str, Any]) -> None:
        self.term.controller.observer = None
        self._check.add(obs)
        self._endings += torch.stack([self.env.reset_terminated.sum(), dones.sum()])
        if (error := self.term.tracking_error()) is not None:
            self._means["Safety/tracking_error"].append(error.mean())
        # The logger keeps this dict until after the update, which is the one way in under the stock runner.
        self._log = extras["log"] = {k: v for k, v in extras.get("log", {}).items() if k not in self.statistics}
        if self.min_reward is not None:
            rewards = rewards.where(self.env.reset_terminated, rewards.clamp(min=self.min_reward))
        if self._ending_chance:
            # To end a return by chance is, on average, to lose that share of what would follow.
            lost = self._ending_chance(self.env) * (dones == 0) * self.transition.values[:, 0].relu()
            rewards = rewards - self.gamma * lost
        super().process_env_step(obs, rewards, dones, extras)

    def update(self) -> dict[str, float]:
        self._check.finish()
        statistics: dict[str, float] = {}
        if self.term.enabled:
            self._replay_batch, statistics = self.safety.review()
        losses = super().update()
        self._symmetrise()  # the normalisers have just moved
        self._replay_batch = None
        if self._most_noise:
            first, last, steps = self._most_noise
            most = first * (last / first) ** min(1.0, self.env.common_step_counter / steps)
            for name, spread in self._raw_actor.distribution.named_parameters():
                spread.data[:12].clamp_(max=math.log(most) if name.startswith("log") else most)
        if self._guidance:
            mean = partial(replayed_mean, self._raw_actor, self.storage)
            imitate(mean, mean_parameters(self._raw_actor), torch.cat(self._guidance), self._symmetrise)
            self._guidance.clear()
            if self.is_multi_gpu:
                self.broadcast_parameters()
        means = {tag: float(torch.stack(values).mean()) for tag, values in self._means.items()}
        self._means.clear()
        falls, episodes = self._endings.tolist()
        self._endings.zero_()
        self.statistics = statistics | means | {"Safety/falls": falls / max(episodes, 1)}
        self._log.update(self.statistics)
        return losses

    def _before_step(self) -> None:
        """PPO has its losses and has run their backward pass. Ours follow, and then it steps."""
        for name, model in (("policy", self._raw_actor), ("critic", self._raw_critic)):
            checked_norm(name, (parameter.grad for parameter in model.parameters()))
            self._means[f"Gradient/{name}"].append(torch.stack(self._raw_gradients.pop(name)).norm())
        # A replay costs far more than its size suggests, so a few large batches beat many small ones.
        self._optimizer_steps += 1
        if self._replay_batch is None or self._optimizer_steps % self._replay_every:
            return
        figures = self.safety.learn(self._replay_batch, self.storage) if self._safety_cfg.losses else {}
        figures |= self.semantics.step(self.gpu_world_size) if self.semantics else {}
        for tag, value in figures.items():
            self._means[tag].append(value)

    def broadcast_parameters(self) -> None:
        super().broadcast_parameters()
        for tensor in self.term.filter.state_dict().values():
            torch.distributed.broadcast(tensor, src=0)

    def save(self) -> dict:
        own = checkpoint.capture(self.env, self.term, self.safety.optimizer, self.policy_spec, self.activation)
        own["safemind"] |= {"adopted": self._adopted, "method": self.method, "pretraining": self._pretraining}
        own["safemind"]["encoder_state_dict"] = (
            self.semantics.encoder.state_dict() if self.semantics else self._encoder_weights
        )
        own["safemind"]["encoder_optimizer_state_dict"] = self.semantics and self.semantics.optimizer.state_dict()
        return super().save() | own

    def _write_bundle(self, iteration: int) -> None:
        """Beside the bare network that `isaaclab play` exports."""
        try:
            folder = Path(self.env.cfg.log_dir)
            bundle = export_saved(self.save() | {"iter": iteration}, folder, folder / "exported" / "bundle")
            print(f"Wrote the policy with its shield to {bundle}. Deploy that.")
        except UserError as error:
            warnings.warn(f"No bundle was written. {error}", stacklevel=1)

    def load(self, loaded_dict: dict, load_cfg: dict | None, strict: bool) -> bool:
        if stock_checkpoint.is_stock(loaded_dict):
            stock_checkpoint.adopt(loaded_dict, self._raw_actor, self._raw_critic)
            # It already walks, and tying its weights would average its two sides into something that does not.
            self._guide, self._mirrors, self._adopted = None, None, True
            self.learning_rate = self.optimizer.param_groups[0]["lr"] = min(self.learning_rate, _FINE_TUNING_RATE)
            return False
        optimizer = self.safety.optimizer if load_cfg is None or load_cfg.get("optimizer") else None
        checkpoint.restore(loaded_dict, self.env, self.term, optimizer)
        checkpoint.check_joint_order(loaded_dict, self.policy_spec)
        section = loaded_dict["safemind"]
        self._encoder_weights, self._pretraining = section.get("encoder_state_dict"), section.get("pretraining")
        if self.semantics and self._encoder_weights:
            self.semantics.encoder.load_state_dict(self._encoder_weights)
        if self.semantics and optimizer and section.get("encoder_optimizer_state_dict"):
            self.semantics.optimizer.load_state_dict(section["encoder_optimizer_state_dict"])
        if isinstance(self._raw_actor, ShieldedActor):
            self._raw_actor.write_bundle = partial(self._write_bundle, loaded_dict["iter"])
        if section.get("adopted"):
            self._guide, self._mirrors, self._adopted = None, None, True
        return super().load(loaded_dict | self._widened(loaded_dict), load_cfg, strict)

    def _widened(self, saved: dict) -> dict:
        """The networks of a release whose policies saw no limits and had no cadence. Adam starts afresh, and slowly."""
        changed = {
            name: checkpoint.widened(saved[name], model.state_dict(), self._limit_columns(model))
            for name, model in (("actor_state_dict", self._raw_actor), ("critic_state_dict", self._raw_critic))
        }
        if all(values is saved[name][key] for name in changed for key, values in changed[name].items()):
            return {}
        groups = [group | {"lr": _FINE_TUNING_RATE} for group in saved["optimizer_state_dict"]["param_groups"]]
        return changed | {"optimizer_state_dict": {"state": {}, "param_groups": groups}}
