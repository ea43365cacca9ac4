"""A job around its solve: checked, planned and priced before, and its result after."""
