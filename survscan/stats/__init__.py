"""General statistics: tail probabilities as natural logarithms, Newton's method, and small linear algebra."""
