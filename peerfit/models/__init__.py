"""What is fitted: generalized linear models, a user's own objective, and the model document.

It may import `data`, `optim`, `comm` and `config`.
"""
