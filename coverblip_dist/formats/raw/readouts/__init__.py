"""Raw files that list their readouts: ISMRMRD and twix."""
