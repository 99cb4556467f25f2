"""Actions that each test point takes on its own neighbours, at a cost that does not grow with the data.

`metric` reads a distance from the kernel, `search` and `neighbourhoods` find the neighbours, `conditional` and `joint`
hold the algebra, and `selection` decides how many to use. `models.solutions` joins them to a model.
"""
