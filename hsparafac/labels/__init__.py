"""The border: users' data and options become a job, and a solution becomes a result."""
