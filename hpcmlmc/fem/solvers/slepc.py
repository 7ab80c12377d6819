"""This is the sparse solver on PETSc and SLEPc."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from hpcmlmc import _petsc
from hpcmlmc._errors import SolveError
from hpcmlmc._types import Array
from hpcmlmc.fem.solvers.base import MAX_REFINEMENTS, MAX_RESTARTS, PreconditionedEigensolver, noise
from hpcmlmc.fem.solvers.triangle import RankGroup, symmetric_product

_petsc.start()

from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

if np.dtype(PETSc.ScalarType) != np.float64:  # where its headers have not told
    raise ImportError(f"this PETSc computes with {np.dtype(PETSc.ScalarType)}, and not with float64")

_PREFIX = "hpcmlmc_"
_TRIANGLE = "hpcmlmc_triangle_"  # for a structure's matrix, which comes as its upper triangle
_NOT_POSITIVE_DEFINITE = 81  # PETSC_ERR_MAT_CH_ZRPVT

for _name, _value in {
    "mat_cholmod_factor": "supernodal",  # the simplicial LDLᵀ would accept an indefinite matrix
    "mat_cholmod_print": 0,
    "mat_mumps_icntl_7": 2,  # an ordering without random choices
    "mat_mumps_icntl_13": 1,  # no ScaLAPACK, which does not count negative pivots
    "mat_mumps_icntl_14": 50,  # spare workspace, in per cent
}.items():
    PETSc.Options(_PREFIX)[_name] = PETSc.Options(_TRIANGLE)[_name] = _value
for _name, _value in {
    "mat_cholmod_nmethods": 1,  # the order that it comes in, with no search for a better one
    # Nodes of six unknowns are supernodes already. Measured: merging fewer of them saves memory, and costs no time.
    "mat_cholmod_nrelax": "4,8,12",
    "mat_cholmod_zrelax": "0.1,0.02,0.01",
}.items():
    PETSc.Options(_TRIANGLE)[_name] = _value
PETSc.Options()["options_left"] = 0


def factor_package(parallel: bool = False) -> str:
    """Name the package with the best Cholesky factorisation that this PETSc has."""
    if not parallel and PETSc.Sys.hasExternalPackage("suitesparse"):
        return "cholmod"
    if PETSc.Sys.hasExternalPackage("mumps"):
        return "mumps"
    if parallel:
        raise SolveError("this PETSc has no MUMPS, which a solve on several ranks needs.")
    return "petsc"


def describe() -> str:
    """Describe the versions of PETSc and SLEPc, and the factorisation that they will use."""
    petsc_version, slepc_version = (".".join(map(str, library.Sys.getVersion())) for library in (PETSc, SLEPc))
    return f"{petsc_version}, with SLEPc {slepc_version}; factorisations by {factor_package()}"


class _TriangleProduct:
    """This PETSc Python matrix multiplies by the symmetric matrix of which it has the upper triangle."""

    def __init__(self, upper: csr_matrix, rows: slice, comm: Any) -> None:
        self._upper, self._rows = upper, rows
        self._ranks = RankGroup(comm.tompi4py() if comm.getSize() > 1 else None)

    def mult(self, _: Any, x: Any, y: Any) -> None:
        """Multiply x, into y."""
        whole = self._ranks.joined(np.array(x.array_r))
        y.array_w[:] = symmetric_product(self._upper, whole, self._rows.start, self._ranks)[self._rows]


class _Matrix:
    """This PETSc matrix follows the values of a SciPy one. On one rank they share their memory."""

    def __init__(self, source: csr_matrix, comm: Any, upper: bool) -> None:
        self._csr = (source.indptr.astype(PETSc.IntType, copy=False), source.indices.astype(PETSc.IntType, copy=False))
        self._values = source.data
        self._shared = comm.getSize() == 1
        rows, size = source.shape
        if self._shared:
            self.mat = PETSc.Mat().createAIJWithArrays((size, size), (*self._csr, self._values), comm=comm)
        else:
            self.mat = PETSc.Mat().createAIJ(((rows, size), (rows, size)), csr=(*self._csr, self._values), comm=comm)
        self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self.operator, self.objects = self.mat, [self.mat]
        if upper:  # the factorisations read only the upper triangle, but PETSc's own product would too
            product = _TriangleProduct(source, slice(*self.mat.getOwnershipRange()), comm)
            self.operator = PETSc.Mat().createPython(self.mat.getSizes(), product, comm=comm)
            self.operator.setUp()
            self.objects.append(self.operator)

    def refresh(self) -> None:
        """Take up the SciPy matrix's present values."""
        if not self._shared:
            self.mat.setValuesCSR(*self._csr, self._values)
        self.mat.assemble()


def _destroy(objects: list[Any]) -> None:
    while objects:
        objects.pop().destroy()


@contextmanager
def _scratch() -> Iterator[list[Any]]:
    """Yield a list of objects to destroy. petsc4py defers those that Python collects, which would leak memory."""
    objects: list[Any] = []
    try:
        yield objects
    finally:
        _destroy(objects)


class _Apply:
    """This PETSc Python preconditioner only passes vectors on to another."""

    def __init__(self, pc: Any) -> None:
        self._pc = pc

    def apply(self, _: Any, b: Any, x: Any) -> None:
        """Apply the other preconditioner to b, into x."""
        self._pc.apply(b, x)


class SlepcSolver:
    """This `Solver` uses a sparse Cholesky factor, Krylov–Schur and generalised Davidson, on one rank or several."""

    def __init__(self, matrix: csr_matrix, group: Any = None, package: str | None = None, upper: bool = False) -> None:
        self._upper, self._prefix = upper, _TRIANGLE if upper else _PREFIX
        self._comm = PETSc.COMM_SELF if group is None else PETSc.Comm(group)
        self._package = package or factor_package(self._comm.getSize() > 1)
        self._a = _Matrix(matrix, self._comm, upper)
        self._a.mat.setOptionsPrefix(self._prefix)
        self._pc = PETSc.PC().create(self._comm)
        self._configure()
        self._in, self._out = self._a.mat.createVecs()
        self._owned = [*self._a.objects, self._pc, self._in, self._out]
        self._finalizer = weakref.finalize(self, _destroy, self._owned)
        self._finalizer.atexit = group is None  # destroying is collective, and the other ranks may be gone

    def _configure(self) -> None:
        self._pc.setOptionsPrefix(self._prefix)
        self._pc.setOperators(self._a.mat)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType(self._package)
        if self._package != "mumps":
            self._pc.setFactorOrdering("natural")
        self._analysed = False

    def factorise(self) -> bool:
        self._a.refresh()
        try:
            self._pc.setUp()
        except PETSc.Error as error:
            if error.ierr != _NOT_POSITIVE_DEFINITE:
                raise
            if not self._analysed:  # PETSc would repeat the symbolic step on the half-made factor, and fail
                self._pc.destroy().create(self._comm)
                self._configure()
            return False
        self._analysed = True
        if self._package == "cholmod":
            return True
        factor = self._pc.getFactorMatrix()
        if self._package == "mumps":
            if (code := factor.getMumpsInfog(1)) < 0 and code != -10:  # which is a singular matrix
                raise SolveError(f"MUMPS could not factorise the matrix: INFOG(1) = {code}.")
            return bool(code >= 0 and factor.getMumpsInfog(12) == 0)  # the negative pivots
        negative, zero, _ = factor.getInertia()
        return bool(negative + zero == 0)

    def solve(self, rhs: Array) -> Array:
        if rhs.ndim == 1:
            self._in.array_w[:] = rhs
            self._pc.apply(self._in, self._out)
            return np.array(self._out.array_r)
        solution = np.empty(rhs.shape, order="F")
        with _scratch() as dense:
            for values in (rhs, solution):
                dense.append(PETSc.Mat().createDense(rhs.shape, array=values.ravel(order="F"), comm=self._comm))
            self._pc.getFactorMatrix().matSolve(*dense)
        return solution

    def _eigenproblem(self, g: _Matrix, k: _Matrix, kind: str, transform: str) -> Any:
        eps = SLEPc.EPS().create(self._comm)
        eps.setOperators(g.operator, k.operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setType(kind)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        st = eps.getST()
        st.setType(transform)
        # SLEPc resets a preconditioner along with its solver. Behind a shell, it can only apply our factor.
        ksp = st.getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Apply(self._pc))
        return eps

    def largest(
        self, g: csr_matrix, count: int, known: Array | None = None, tolerance: float = 1e-9, start: Array | None = None
    ) -> tuple[Array, Array]:
        rows, size = g.shape
        known = np.empty((rows, 0)) if known is None else known
        with _scratch() as owned:
            load = _Matrix(g, self._comm, self._upper)
            eps = self._eigenproblem(load, self._a, "krylovschur", "shift")
            deflated = [self._in.duplicate() for _ in known.T]
            owned += [*load.objects, eps, *deflated]
            for vector, column in zip(deflated, known.T, strict=True):
                vector.array_w[:] = column
            if deflated:
                eps.setDeflationSpace(deflated)
            eps.setDimensions(count, min(2 * count + 8, size - len(deflated)))
            eps.setTolerances(tolerance, MAX_RESTARTS)
            if self._upper:
                eps.setPurify(False)  # which costs solves, and is needed only where A is singular
            self._in.array_w[:] = noise(size, len(deflated), start)[slice(*self._a.mat.getOwnershipRange())]
            eps.setInitialSpace(self._in)
            eps.solve()
            if eps.getConverged() < count:
                raise SolveError(f"the eigensolver did not converge in {MAX_RESTARTS} restarts.")
            values, vectors = np.empty(count), np.empty((rows, count), order="F")
            for i in range(count):
                values[i] = eps.getEigenpair(i, self._out).real
                vectors[:, i] = self._out.array_r
            return values, vectors

    def refiner(self, k: csr_matrix, g: csr_matrix) -> PreconditionedEigensolver:
        stiffness, load = _Matrix(k, self._comm, self._upper), _Matrix(g, self._comm, self._upper)
        eps = self._eigenproblem(load, stiffness, "gd", "precond")
        self._owned += [*stiffness.objects, *load.objects, eps]
        eps.getST().setPreconditionerMat(self._a.mat)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setDimensions(1, 12)
        # SLEPc fails if a lone starting vector has already converged, and fills a larger space with random vectors,
        # which depend on earlier solves.
        eps.setGDInitialSize(2)

        def refine(start: Array, tolerance: float) -> float | None:
            stiffness.refresh()
            self._in.array_w[:], self._out.array_w[:] = start.T
            eps.setOperators(load.operator, stiffness.operator)
            eps.setTolerances(tolerance, MAX_REFINEMENTS)
            eps.setInitialSpace([self._in, self._out])
            eps.solve()
            return float(eps.getEigenvalue(0).real) if eps.getConverged() else None

        return refine

    def close(self) -> None:
        self._finalizer()
