"""RoS: one-bit directions, their number and their magnitudes.

``solver.py`` runs one of three iterations, which ``form.py`` chooses:

- as printed: ``paper.py``;
- classical: ``rescaled.py``, ``read_out.py`` and ``magnitudes.py``, put together in ``on_grid.py``;
- off the grid, as the shipped ``ros`` is: ``off_grid.py`` and ``rows.py``.

Only ``ros-search`` and older models need ``searching.py``.
"""
