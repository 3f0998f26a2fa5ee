"""The backup policy, and the switch that gives it control when torques alone cannot keep the robot up."""

from safemind.backup.policy import BackupPolicy

__all__ = ["BackupPolicy"]
