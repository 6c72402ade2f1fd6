"""Missing-feature masks and reconstruction (Raj, Seltzer and Stern 2004)."""


__all__ = []
