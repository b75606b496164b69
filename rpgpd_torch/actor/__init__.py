"""The softmax actor and the regression that moves it."""
