"""``torch-brs check --full``: prove and time the main job on a GPU, within a few minutes.

``driver`` runs each of the ``stages`` in processes of its own. A stage is a series of tests, whose
results go at once into the ``journal``.
"""
