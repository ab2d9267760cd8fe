"""The eigenpairs of K x = w M x, and the counts that prove them complete.

It may import `forms` and all that lies below it.
"""
