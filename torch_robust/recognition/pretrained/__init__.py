"""Recognisers from the Transformers library, which is imported only when one is built."""
