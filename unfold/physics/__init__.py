"""Arrays, radars, quantisers and Cramér-Rao bounds."""
