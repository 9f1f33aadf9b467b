"""A model with its encoding as one ONNX file."""
