"""One folder for each family of models. `family.py` says what the rest of jaxrare asks of one."""
