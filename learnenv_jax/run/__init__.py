"""From a user's call to its result: a Request, a Job for each circuit, `advance`, and a table of fields."""
