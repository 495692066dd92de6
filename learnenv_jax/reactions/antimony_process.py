"""A script that turns Antimony on its input into SBML on its output.

It has a process of its own, since the library keeps global state, cannot be interrupted, and may overflow its stack.
"""

import json
import sys

if __name__ == "__main__":
    import antimony

    has_loaded = antimony.loadAntimonyString(sys.stdin.buffer.read().decode()) >= 0
    sbml = antimony.getSBMLString(antimony.getMainModuleName()) if has_loaded else None
    # The library may print too, so the answer is the last line.
    print("\n" + json.dumps({"sbml": sbml, "error": antimony.getLastError()}))
