"""The best path through left-to-right chains that meet at junctions."""
