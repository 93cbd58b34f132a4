"""The terms of the forward model, one to a file. `encoding/model.py` puts them together."""
