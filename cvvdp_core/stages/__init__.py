"""The steps of the metric as differentiable torch modules. `cvvdp_export` turns these same modules into ONNX graphs.

Pictures are [side, frame, channel, height, width], test first. The code keeps to what TorchScript compiles, so that
its branches become branches of the graphs, and avoids the operators that ONNX Runtime is slow at (Pow, Where).
"""
