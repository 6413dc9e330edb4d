from jaxrare.cli import program

program()
