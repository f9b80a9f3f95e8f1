"""How far a solution is from the true one, and why.

At fresh states, and under a finer rule than its own, a solution f leaves a defect d = Γf − f. To
first order its error is e = (I − Γ′)⁻¹ d. The defect is split by its cause, each part is carried
through the linearised operator, and the results are translated into errors of the policy.
"""
