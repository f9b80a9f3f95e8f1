"""The error of a solution on the post-decision state.

Its answers are exact for its expectation W, so only W errs. Each source is measured by how W
changes when the table is enriched in that one respect (``tables``): by the operator's own values
between the nodes of one variable, or beyond them; or by a finer rule. These changes are carried
through the linearised operator, and the ``answers`` are found again under the corrected W. Paths
from the user's box (``visits``) show how far the mesh must ``reach``, and which places matter.
"""
