"""The estimators: arguments, documentation and recipe.

Each family of them has a package. What several families share is here, starting from `base`.
"""
