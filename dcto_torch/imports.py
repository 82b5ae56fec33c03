"""Guards the imports that wait for their first use.

Matplotlib and BoTorch take longer to load than a small fit takes to run.
"""

import warnings


def importing() -> warnings.catch_warnings:
    """Returns a context that undoes the warning filters which an import adds.

    Several dependencies add some, and they are the user's to set.
    """
    return warnings.catch_warnings()
