"""`analyse`: from the data alone to a model, with the evidence for each choice."""
