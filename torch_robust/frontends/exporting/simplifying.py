"""Fewer nodes for the same result. On one frame, starting a node costs more than its arithmetic."""

from typing import Any

import numpy as np
import onnx_ir as ir
from onnx_ir.passes import common
from onnxscript import optimizer

_VIEWS = "Reshape", "Squeeze", "Unsqueeze", "Flatten", "Identity"


def _is_view(node: Any) -> bool:
    """Whether it only gives its input another shape, with at most one size that is not known yet."""
    before = node.inputs[0].shape if node.inputs else None
    after = node.outputs[0].shape
    if after is None or sum(not isinstance(size, int) for size in after) > 1 or 0 in after:
        return False
    if node.op_type == "Transpose" and before is not None:
        order = [axis for axis in node.attributes["perm"].as_ints() if before[axis] != 1]
        return order == sorted(order)
    if node.op_type in ("Gather", "Slice", "Expand") and before is not None:
        is_scalar_pick = node.op_type != "Gather" or node.inputs[1].shape == ()
        return is_scalar_pick and [size for size in before if size != 1] == [size for size in after if size != 1]
    return node.op_type in _VIEWS


def _merge_views(graph: Any) -> None:
    """Each chain of them becomes one reshape to a constant shape, which also frees the nodes that computed shapes."""
    sources: dict[Any, Any] = {}
    for node in list(graph):
        if not _is_view(node):
            continue
        (result,) = node.outputs
        source = sources.get(node.inputs[0], node.inputs[0])
        if source.shape == result.shape and not result.is_graph_output():
            ir.convenience.replace_all_uses_with(result, source)
            continue
        sizes = np.array([size if isinstance(size, int) else -1 for size in result.shape], np.int64)
        shape = ir.node("Constant", [], {"value": ir.tensor(sizes)})
        reshape = ir.node("Reshape", [source, shape.outputs[0]])
        ir.convenience.replace_nodes_and_values(graph, node, [node], [shape, reshape], [result], reshape.outputs)
        sources[reshape.outputs[0]] = source


def simplify(model: Any) -> None:
    """In place of the exporter's optimiser, which takes x + 1e-18 for x, and so turns digital silence into NaN."""
    optimizer.inline(model)
    common.RemoveUnusedNodesPass()(model)
    optimizer.fold_constants(model, onnx_shape_inference=True)
    _merge_views(model.graph)
    common.RemoveUnusedNodesPass()(model)
    common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(model)
    common.DeduplicateHashedInitializersPass()(model)  # Each Fourier transform brought its own matrices.
    common.CommonSubexpressionEliminationPass()(model)
    common.ClearMetadataAndDocStringPass()(model)  # Stack traces, with the user's paths.
