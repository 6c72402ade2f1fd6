"""Fused kernels behind torch custom ops, which ``runtime`` dispatches. Nothing here is public.

Numba and Triton load on first use. The CPU kernels use explicit SIMD, on a thread pool of their own that follows
``torch.get_num_threads()`` and is safe under fork. ``slds`` and most of ``segment`` are written once for both
compilers; ``segment`` keeps a forward kernel for the CPU, which is far faster there. ``scan`` has no CPU kernel.
``replay`` is no op: it runs the whole step of a live stream.

Every loop over time lies inside an op, but for that of ``ARSLDS.smooth``. A backward pass recomputes each step from
what the forward pass returned, and stores no other intermediates.

A cached kernel lasts until anything in this package changes. It serves every batch size and length, but CUDA compiles
one for each power of two of a decoding graph's nodes.
"""
