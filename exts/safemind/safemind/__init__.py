"""SafeMind: a differentiable, stochastic control-barrier filter for legged robots.

Importing this package loads nothing heavy. `safemind.runtime` needs numpy and onnxruntime alone.
"""

__version__ = "0.1.0"
