"""What the radio path does to a signal. A class here that has a `name` is a value of --channel."""
