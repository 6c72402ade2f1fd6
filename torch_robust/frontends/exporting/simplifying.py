"""Fewer nodes for the same result. On one frame, starting a node costs more than its arithmetic."""

from typing import Any

from onnx_ir.passes import common
from onnxscript import optimizer, rewriter
from onnxscript.rewriter.rules import common as rules

# They only merge or drop views, and so change no value.
_VIEW_RULES = (
    rules.materialize_reshape_shape_rule,
    rules.collapse_slice_rule,
    rules.collapse_slice2_rule,
    rules.no_op_expand_rule,
    rules.no_op_transpose_rule,
    rules.reshape_reshape_rule,
    rules.transpose_transpose_rule,
    rules.unsqueeze_unsqueeze_rule,
)


def simplify(model: Any) -> None:
    """In place of the exporter's optimiser, which takes x + 1e-18 for x, and so turns digital silence into NaN."""
    optimizer.inline(model)
    common.RemoveUnusedNodesPass()(model)
    optimizer.fold_constants(model, onnx_shape_inference=True)
    rewriter.rewrite(model, _VIEW_RULES)
    common.RemoveUnusedNodesPass()(model)
    common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(model)
    common.DeduplicateHashedInitializersPass()(model)  # Each Fourier transform brought its own matrices.
    common.CommonSubexpressionEliminationPass()(model)
    common.ClearMetadataAndDocStringPass()(model)  # Stack traces, with the user's paths.
