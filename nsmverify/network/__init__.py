"""The certificate: ONNX in and out, read as an exact function. Trusted."""
