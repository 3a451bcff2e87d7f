"""What a sample of the raw values says about their detector."""
