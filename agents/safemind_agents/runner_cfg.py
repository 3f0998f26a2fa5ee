"""Runner configuration, sized for the device."""

from isaaclab.utils import configclass
from isaaclab_rl.rsl_rl import RslRlMLPModelCfg, RslRlOnPolicyRunnerCfg, RslRlPpoAlgorithmCfg

_GUIDED_ITERATIONS = 10


@configclass
class SafeMindAlgorithmCfg(RslRlPpoAlgorithmCfg):
    """Use this in place of `RslRlPpoAlgorithmCfg` to train the filter along with the policy."""

    class_name: str = "safemind_agents.algorithm:SafeMindPPO"
    num_learning_epochs: int = 5
    num_mini_batches: int = 4
    learning_rate: float = 1e-3
    schedule: str = "adaptive"
    gamma: float = 0.97
    lam: float = 0.9
    entropy_coef: float = 0.003
    desired_kl: float = 0.02
    max_grad_norm: float = 1.0
    value_loss_coef: float = 1.0
    use_clipped_value_loss: bool = True
    clip_param: float = 0.2

    method: str = "safemind"
    """A label for the checkpoint and the bundle."""
    safety_losses: list[str] = ["correction", "violation", "residual", "meta"]
    """Those that are trained on. The first two pass through the QP."""
    filter_learning_rate: float = 2e-3
    correction_coef: float = 0.2
    """Weight, in the policy's loss, of the size of the filter's correction."""
    violation_coef: float = 10.0
    """Weight, in the filter's loss, of realised violations against the size of the correction."""
    replays: int = 2
    replay_share: float = 0.1
    """How often in an update a share of the rollout's steps goes through the QP again, and that share."""
    min_reward: float | None = 0.0
    """A floor on the total reward of each step that is not a fall, so that falling never pays."""
    mirror: str | None = None
    """The "module:function" that gives an environment's mirrors, to make the networks left-right symmetric."""
    guide: str | None = None
    """The "module:function" that gives an environment's scripted actions, for the policy to copy at the start."""
    guided_steps: int = 120
    constraints: str | None = None
    """The "module:function" that gives, for each robot, the chance that the last step's violations end its return."""
    most_noise: tuple[float, float, int] | None = None
    """A ceiling on the joints' action noise, which falls from the first to the second over so many steps."""
    muon: bool = False
    """Whether the weight matrices learn with Muon rather than Adam."""


def runner_cfg(robot: str, device: str) -> RslRlOnPolicyRunnerCfg:
    """For a Flat task."""
    cuda = device != "cpu"
    steps = 24 if cuda else 12
    return RslRlOnPolicyRunnerCfg(
        experiment_name=f"safemind_{robot}_flat",
        device=device,
        num_steps_per_env=steps,
        max_iterations=1000 if cuda else 360,
        save_interval=50,
        check_for_nan=False,  # the algorithm's check names the term
        obs_groups={"actor": ["policy"], "critic": ["critic"]},
        actor=RslRlMLPModelCfg(
            class_name="safemind_agents.models:ShieldedActor",
            hidden_dims=[128, 128],
            activation="elu",
            obs_normalization=True,
            distribution_cfg=RslRlMLPModelCfg.GaussianDistributionCfg(init_std=0.4, std_type="log"),
        ),
        critic=RslRlMLPModelCfg(hidden_dims=[128, 128], activation="elu", obs_normalization=True),
        algorithm=SafeMindAlgorithmCfg(
            muon=True, most_noise=(0.4, 0.06, 3600), guided_steps=_GUIDED_ITERATIONS * steps
        ),
    )
