"""The kernel of the transport form, for one batch of cells. `flow.forms.Transport` is its twin in torch."""

import numba
from numpy import ndarray

from torchfem_bq.kernels.cpu.batches import gather_batch, scatter_batch
from torchfem_bq.kernels.cpu.contraction import dense, evaluate_tensor, integrate_tensor, sweeps
from torchfem_bq.kernels.cpu.simd import (
    Sizes,
    Vectors,
    entry,
    inlined,
    kernel,
    offset,
    prefetch,
    scratch,
    vectors,
    zero,
)


@inlined
def _pointwise(
    sizes: Sizes,
    numbers: ndarray,
    weights: ndarray,
    geometry: Vectors,
    step: int,
    wind: Vectors,
    material: Vectors,
    material_step: int,
    direction: Vectors,
    jet: Vectors,
    stream: Vectors,
    smooth: Vectors,
) -> None:
    """Replace values and slopes by what multiplies the test function's."""
    dim = sizes.dim
    points = sizes.points
    stride = (1 + sizes.dim) * sizes.points
    grad = scratch(sizes.gradient, weights)
    flux = scratch(sizes.dim, weights)
    half_wind = scratch(sizes.dim, weights)
    for q in range(points):
        inverse = offset(geometry, q * step)
        # The next batch's data arrive while this one is worked on.
        for k in range(dim * dim + 1):
            prefetch(inverse, max(points * step, dim * dim + 1) + k)
        for j in range(dim):
            prefetch(wind, (points + q) * dim + j)
        weight = entry(weights, q) * inverse[dim * dim]
        reaction = weight * material[q * material_step]
        diffusivity = weight * material[q * material_step + 1]
        for j in range(dim):
            half_wind[j] = 0.5 * weight * wind[j * points + q]
        for c in range(sizes.components):
            for j in range(dim):
                total = jet[c * stride + points + q] * inverse[j]
                for a in range(1, dim):
                    total += jet[c * stride + (1 + a) * points + q] * inverse[a * dim + j]
                grad[c * dim + j] = total
        divergence = zero(jet)
        if sizes.components > 1:
            for j in range(dim):
                divergence += grad[j * dim + j]
            divergence = entry(numbers, 0) * weight * divergence
        for c in range(sizes.components):
            value = jet[c * stride + q]
            total = reaction * value
            rough = zero(jet)
            if sizes.lps:
                rough = stream[c * points + q]
            if sizes.coarse > 0:
                rough -= weight * smooth[c * points + q]
            for j in range(dim):
                total += half_wind[j] * grad[c * dim + j]
                flux[j] = diffusivity * grad[c * dim + j] - half_wind[j] * value
                if sizes.symmetric:
                    flux[j] += diffusivity * grad[j * dim + c]
                if sizes.components > 1 and j == c:
                    flux[j] += divergence
                if sizes.lps:
                    flux[j] += direction[j] * rough
            jet[c * stride + q] = total
            for a in range(dim):
                total = inverse[a * dim] * flux[0]
                for j in range(1, dim):
                    total += inverse[a * dim + j] * flux[j]
                jet[c * stride + (1 + a) * points + q] = total


@inlined
def _project(sizes: Sizes, coarse: ndarray, coarse_t: ndarray, gram: Vectors, stream: Vectors, smooth: Vectors) -> None:
    """The L2 projection onto the coarse space of a function given as weight times value."""
    size = sizes.coarse
    moments = scratch(sizes.all_coarse, coarse)
    solved = scratch(sizes.all_coarse, coarse)
    for k in range(size * (size + 1) // 2):
        prefetch(gram, size * (size + 1) // 2 + k)
    if sizes.tensor:
        for c in range(sizes.components):
            source = offset(stream, c * sizes.points)
            target = offset(moments, c * size)
            sweeps(sizes, coarse_t, sizes.line_coarse, sizes.line_points, source, target)
    else:
        dense(sizes, coarse_t, size, sizes.points, stream, moments)
    for c in range(sizes.components):
        for i in range(size):
            total = zero(stream)
            for j in range(size):
                total += gram[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] * moments[c * size + j]
            solved[c * size + i] = total
    if sizes.tensor:
        for c in range(sizes.components):
            source = offset(solved, c * size)
            target = offset(smooth, c * sizes.points)
            sweeps(sizes, coarse, sizes.line_points, sizes.line_coarse, source, target)
    else:
        dense(sizes, coarse, sizes.points, size, solved, smooth)


@inlined
def _streamline(
    sizes: Sizes, weights: ndarray, geometry: Vectors, step: int, direction: Vectors, jet: Vectors, stream: Vectors
) -> None:
    """The derivative along `direction`, times the weight."""
    dim = sizes.dim
    points = sizes.points
    pulled = scratch(sizes.dim, weights)
    for q in range(points):
        inverse = offset(geometry, q * step)
        weight = entry(weights, q) * inverse[dim * dim]
        for a in range(dim):
            total = inverse[a * dim] * direction[0]
            for j in range(1, dim):
                total += inverse[a * dim + j] * direction[j]
            pulled[a] = total
        for c in range(sizes.components):
            total = pulled[0] * jet[(c * (1 + dim) + 1) * points + q]
            for a in range(1, dim):
                total += pulled[a] * jet[(c * (1 + dim) + 1 + a) * points + q]
            stream[c * points + q] = weight * total


@kernel
def transport(
    sizes: Sizes,
    basis: ndarray,
    basis_t: ndarray,
    slopes: ndarray,
    slopes_t: ndarray,
    bubbles: ndarray,
    coarse: ndarray,
    coarse_t: ndarray,
    weights: ndarray,
    geometry: ndarray,
    grams: ndarray,
    numbers: ndarray,
    winds: ndarray,
    materials: ndarray,
    directions: ndarray,
    bounds: ndarray,
    dofs: ndarray,
    x: ndarray,
    places: ndarray,
    y: ndarray,
) -> None:
    """`geometry` is (batches, points, dim^2 + 1, lanes): the inverse Jacobian, then the determinant. `materials` is
    (batches, points, 2, lanes): reaction and diffusivity. Either may have one point for all. `numbers` holds gamma.
    """
    step = geometry.shape[2] if geometry.shape[1] > 1 else 0
    material_step = materials.shape[2] if materials.shape[1] > 1 else 0
    for share in numba.prange(len(bounds) - 1):
        local = scratch(sizes.local, x)
        jet = scratch(sizes.jet, x)
        stream = scratch(sizes.stream, x)
        smooth = scratch(sizes.stream, x)
        for batch in range(entry(bounds, share), entry(bounds, share + 1)):
            shape = vectors(geometry, batch, x)
            direction = vectors(directions, batch, x)
            wind = vectors(winds, batch, x)
            material = vectors(materials, batch, x)
            for j in range(sizes.dim * sizes.lps):
                prefetch(direction, sizes.dim + j)
            gather_batch(sizes, dofs, batch, x, local, sizes.functions, 1)
            if sizes.tensor:
                evaluate_tensor(sizes, basis, slopes, bubbles, local, jet)
            else:
                dense(sizes, basis, (1 + sizes.dim) * sizes.points, sizes.functions, local, jet)
            if sizes.lps:
                _streamline(sizes, weights, shape, step, direction, jet, stream)
            if sizes.coarse > 0:
                _project(sizes, coarse, coarse_t, vectors(grams, batch, x), stream, smooth)
            _pointwise(
                sizes, numbers, weights, shape, step, wind, material, material_step, direction, jet, stream, smooth
            )
            if sizes.tensor:
                integrate_tensor(sizes, basis_t, slopes_t, bubbles, jet, local)
            else:
                dense(sizes, basis_t, sizes.functions, (1 + sizes.dim) * sizes.points, jet, local)
            scatter_batch(sizes, places, batch, y, local, sizes.functions, 1)
