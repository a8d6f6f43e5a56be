"""The keywords that limit a control: its rate, its mean, and its switching."""
