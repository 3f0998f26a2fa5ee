"""From a camera to regions."""
