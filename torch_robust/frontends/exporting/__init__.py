"""Front ends as ONNX graphs. Only ``runner`` and ``graphs`` can be imported without these libraries."""

LIBRARIES = "onnx", "onnx_ir", "onnxscript", "onnxruntime"
