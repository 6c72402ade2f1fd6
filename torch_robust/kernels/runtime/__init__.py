"""What all ops share: the choice of back end, SIMD vectors and threads."""
