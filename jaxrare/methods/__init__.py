"""What every method is made of, whatever the family of its model: plans, their estimators, and `auto`."""
