"""Runs a bundle's ONNX graph as compiled C.

The filter is some 1,800 operators on tiny arrays, so onnxruntime spends its time between them. With one robot's shapes
fixed, each becomes a plain loop, and those that only rearrange cost nothing. The C is made on the user's machine, from
the graph's numbers alone: a bundle never carries code.
"""
