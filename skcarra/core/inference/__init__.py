"""The methods of inference, and the effects and tests that follow from any of them."""
