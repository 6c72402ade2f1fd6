"""Training data, noisy conditions, batches and augmentation."""
