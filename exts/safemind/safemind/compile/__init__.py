"""The two compilers of the one filter: `fusion` from torch to Warp, and `native` from ONNX to C."""
