"""The QP with its active rows as equalities, which the active-set methods and the derivatives solve."""
