"""From a request's body to a checked job, in bounded memory and without stalling other requests."""
