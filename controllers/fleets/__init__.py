"""The agents: all devices of one kind as arrays, answering what methods ask of them."""
