"""What a solve does about a result that falls short."""
