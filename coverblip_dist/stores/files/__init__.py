"""Files and arrays on a disk or in an object store. Nothing here knows the layout of a store."""
