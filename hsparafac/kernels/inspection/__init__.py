"""What some rows and their residuals tell about a fit."""
