"""What a pickle names."""

import pickle
import re


def private_names(value):
    """The modules inside our packages that a pickle of `value` names. The packages themselves are public."""
    return set(re.findall(rb"tcpr_\w+\.\w+", pickle.dumps(value)))
