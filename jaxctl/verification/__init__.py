"""Turn a candidate into a Certificate, from the user's own functions. It alone decides a status."""
