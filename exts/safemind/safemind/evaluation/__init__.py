"""MuJoCo, an engine that the policies are not trained on, as the judge. Nothing here imports torch."""
