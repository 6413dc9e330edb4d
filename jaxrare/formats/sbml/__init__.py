"""SBML files of reaction networks."""
