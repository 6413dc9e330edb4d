"""What every method is made of, whatever the family of its model: planners, plans and their estimators."""
