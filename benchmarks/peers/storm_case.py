"""One case in Storm's default engine. Arguments: the model, its constants, the property, and a limit in bytes."""

import resource
import sys

import stormpy

path, constants, text, limit = sys.argv[1:]
resource.setrlimit(resource.RLIMIT_AS, (int(limit), int(limit)))
if path.endswith(".tra"):
    sys.exit("Storm does not read PRISM's explicit files.")
if path.endswith(".jani"):
    model = stormpy.parse_jani_model(path)[0]
    model = stormpy.instantiate_constants(model, constants)[0]
    properties = stormpy.parse_properties(text, model)
else:
    model = stormpy.instantiate_constants(stormpy.parse_prism_program(path, prism_compatibility=True), constants)[0]
    properties = stormpy.parse_properties(text, model)
built = stormpy.build_model(model, properties)
print(float(stormpy.model_checking(built, properties[0])[built.initial_states[0]]))
