"""What is to be run: checked options, and the plan that is made from them."""
