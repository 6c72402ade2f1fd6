"""The cells of a bounded Gaussian MAP problem that sit on their bound."""
