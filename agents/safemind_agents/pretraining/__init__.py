"""A start for the Rough tasks in MuJoCo, with no filter. On a CPU it gathers steps ten times as fast as Isaac Lab."""
