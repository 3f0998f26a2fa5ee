"""One problem  min ½ |x|²  s.t.  G x ≥ h,  with rows of about unit length that do not give at all.

Goldfarb and Idnani's dual method, with the active rows factorised afresh at each step. That is slow, and keeps its
digits where rows are all but dependent.
"""

import numpy as np

_ROUNDING = 2e-15
"""Of a product of unit rows."""
_INDEPENDENT = 1e-9
"""A guess is taken only if each of its rows is this far from the span of the others."""


class _ActiveSet:
    def __init__(self, G: np.ndarray, h: np.ndarray, members: list[int]) -> None:
        self.members, self._h = members, h[members]
        self.Q, self.R = np.linalg.qr(G[members].T)

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """x and the multipliers, with the members as equations."""
        coordinates = np.linalg.solve(self.R.T, self._h)
        return self.Q @ coordinates, np.linalg.solve(self.R, coordinates)

    def split(self, row: np.ndarray) -> tuple[np.ndarray, float]:
        """The row's part in their span, as a multiple of each member, and the length of the rest."""
        coordinates = self.Q.T @ row
        return np.linalg.solve(self.R, coordinates), float(np.linalg.norm(row - self.Q @ coordinates))

    def is_dual_feasible(self) -> bool:
        independent = len(self.R) == len(self.members) and (np.abs(self.R.diagonal()) > _INDEPENDENT).all()
        return bool(independent and (self.solution()[1] >= 0).all())


def solve_rigid(
    G: np.ndarray, h: np.ndarray, guess: list[int], least_angle: float, max_iterations: int
) -> tuple[np.ndarray, list[int]] | None:
    """x and its active rows. None if iterations run out, or rows oppose each other to within `least_angle` [rad]."""
    active = _ActiveSet(G, h, guess)
    if not active.is_dual_feasible():
        active = _ActiveSet(G, h, [])
    implied: list[int] = []  # rows that only rounding violates, such as the other half of an equality
    for _ in range(max_iterations + 1):
        x, multipliers = active.solution()
        gaps, size = h - G @ x, np.linalg.norm(x)
        gaps[active.members + implied] = 0
        entering = int(gaps.argmax())
        gap = gaps[entering]
        if gap <= _ROUNDING * size:
            return x, active.members
        while True:
            yielded, free = active.split(G[entering])
            noise = 10 * _ROUNDING * (1 + np.abs(yielded).sum())
            if free < max(noise, least_angle) and gap <= noise * size:
                implied.append(entering)
                break
            ratios = np.divide(multipliers, yielded, out=np.full(len(yielded), np.inf), where=yielded > noise)
            blocked = ratios.min(initial=np.inf)
            if blocked == np.inf and free < max(noise, least_angle):
                return None
            if free > noise and gap <= blocked * free**2:
                active, implied = _ActiveSet(G, h, [*active.members, entering]), []
                break
            leaving = int(ratios.argmin())
            gap, multipliers = gap - blocked * free**2, np.delete(multipliers - blocked * yielded, leaving)
            active = _ActiveSet(G, h, active.members[:leaving] + active.members[leaving + 1 :])
    return None
