"""Adaptive refinement, and studies on several meshes.

``loop.py`` has the one adaptive loop. ``budget_strategy.py`` and ``hp_strategy.py`` have its two
strategies, and ``adapt.py`` chooses between them. The other modules serve the hp strategy.
"""
