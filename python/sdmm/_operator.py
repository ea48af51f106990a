"""The products that NumPy's `@` and SciPy's solvers ask for."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array, as_operand
from ._jobs import Result


class _WithoutScipy:
    def __init__(self, dtype: np.dtype[Any], shape: tuple[int, int]) -> None:
        self.dtype = dtype
        self.shape = shape

    def dot(self, other: "_WithoutScipy") -> Any:
        raise TypeError("a product of two hosted matrices needs SciPy")


# SciPy multiplies any object but a LinearOperator column by column, which would be a query for each.
if TYPE_CHECKING:
    _Base = _WithoutScipy
else:
    try:
        from scipy.sparse.linalg import LinearOperator as _Base
    except ImportError:
        _Base = _WithoutScipy


class Operator(_Base):
    """A hosted matrix or its transpose. A subclass gives `query` and `T`."""

    ndim = 2
    # Makes `array @ hosted` ask this class, and not wrap it in an array.
    __array_ufunc__ = None
    _modulus: int | None

    def query(self, b: ArrayLike) -> Result:
        raise NotImplementedError

    @property
    def T(self) -> "Operator":
        raise NotImplementedError

    def __matmul__(self, b: ArrayLike) -> Array:
        """The product, verified. A 1-D B gives a 1-D product. Another operator gives SciPy's lazy product."""
        product: Array = self.dot(b) if isinstance(b, _Base) else self.query(b).product
        return product

    def __rmatmul__(self, y: ArrayLike) -> Array:
        """`(self.T @ y.T).T`."""
        return self.T.query(as_operand(y, "y", self._modulus).T).product.T

    def matvec(self, x: ArrayLike) -> Array:
        """`self @ x`, by the name that SciPy calls."""
        return self.query(x).product

    def rmatvec(self, x: ArrayLike) -> Array:
        """`self.T @ x`, by the name that SciPy calls."""
        return self.T.query(x).product

    def _transpose(self) -> "Operator":
        return self.T

    matmat = _matmat = _matvec = matvec
    rmatmat = _rmatmat = _rmatvec = rmatvec
    _adjoint = _transpose
