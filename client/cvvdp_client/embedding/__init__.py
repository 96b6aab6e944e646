"""`export`: one ONNX file from pixels to JOD. It needs the `onnx` package, and no torch."""
