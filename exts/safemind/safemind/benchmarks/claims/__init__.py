"""The paper's claims, tested on a study's stored episodes."""
