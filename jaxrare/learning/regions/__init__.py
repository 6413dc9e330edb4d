"""Fitting a mixture of twists to the regions in which a static model fails."""
