"""The detector's noise, spikes and ceiling."""
