"""What the estimators of all questions share, and the estimators of further questions."""
