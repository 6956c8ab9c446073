"""Read models of formats 1 and 2, so that they keep their answers. Nothing else needs this.

Those counted only a sample, scaled the counts to the marginals, and spread what was left over as if
the columns were independent. Format 1 also had ties between columns, and anchors across joins.
"""
