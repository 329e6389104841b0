"""Laws of one number: a model's margins, and the formulas that they share with NumPyro's."""
