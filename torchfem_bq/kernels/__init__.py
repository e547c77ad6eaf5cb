"""The implementations of the transport form, and the choice between them."""
