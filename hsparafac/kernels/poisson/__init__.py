"""Maximum likelihood for counted photons."""
