"""What surrounds a public call: its arguments, agreement between ranks, and threads."""
