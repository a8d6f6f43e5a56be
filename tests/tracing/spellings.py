"""Many ways to write the identity on -3 to 3, so that a model made of them has one known answer.

Each takes the number `y`, and `one`, which is 1 and comes from `args`.
"""

import diffrax
import equinox as eqx
import interpax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jax import lax
from jax.scipy import linalg, special, stats
from jax.scipy.interpolate import RegularGridInterpolator

import jaxctl

NODES = np.array([-4.0, -2.5, -1.0, 0.2, 0.9, 2.0, 4.0])
EVEN = np.linspace(-4, 4, 9)
SPELLINGS = {}


def regulator(of_control, of_state):
    return jaxctl.ControlProblem(
        lambda t, x, u, one: (of_control(u[0], one) - of_state(x[0], one))[None],
        x0=[1.7],
        horizon=1.0,
        control_bounds=(-2.5, 2.5),
        running_cost=lambda t, x, u, one: x @ x + u @ u,
        args=1.0,
    )


REGULATOR_COST = 1.7**2 / (1 + 2**0.5 / np.tanh(2**0.5))


def spelling(function):
    SPELLINGS[function.__name__] = function
    return function


# jax.numpy


@spelling
def polynomial_fit(y, one):
    return jnp.polyval(jnp.polyfit(jnp.array(NODES), one * NODES, 2), y)


@spelling
def fourier_transform(y, one):
    return jnp.fft.irfft(jnp.fft.rfft(y * jnp.arange(1.0, 5)))[0]


@spelling
def sorted_pair(y, one):
    return jnp.sort(jnp.stack([y + 9, y, 20 * one]))[0]


@spelling
def three_pieces(y, one):
    return jnp.piecewise(y, [y < -5, y > 5], [-5.0, 5.0, lambda y: y])


@spelling
def least_squares(y, one):
    matrix = jnp.array([[1.0, 0], [1, 1], [1, 2]])
    return jnp.linalg.lstsq(matrix, matrix @ jnp.stack([y, one]))[0][0]


@spelling
def rows_along_an_axis(y, one):
    table = np.outer(NODES, [0.5, 1.5])
    return jnp.apply_along_axis(lambda column: jnp.interp(y, NODES, column), 0, table).mean()


@spelling
def quotient_and_remainder(y, one):
    cell, share = ((y + 4) // 0.5).astype(int), (y + 4) % 0.5 / 0.5
    values = jnp.linspace(-4, 4, 17)
    return values[cell] + share * (values[cell + 1] - values[cell])


# jax.lax


@spelling
def running_sum(y, one):
    return lax.associative_scan(jnp.add, jnp.full(4, y / 4))[-1]


@spelling
def backward_scan(y, one):
    def step(total, weight):
        return total / 2 + weight * y, total

    return lax.scan(step, 0 * y, jnp.array([0.5, 0.5, 1.0]), reverse=True, unroll=2)[0]


@spelling
def loop_in_a_switch(y, one):
    def halving():  # it never ends unless y is above 7
        return lax.while_loop(lambda z: z < 3, lambda z: 2 * z, y - 7)

    return lax.switch((y > 7).astype(int), [lambda: y, halving])


@spelling
def convolution(y, one):
    return lax.conv(jnp.full((1, 1, 3), y), jnp.full((1, 1, 3), one / 3), (1,), "VALID")[0, 0, 0]


@spelling
def inner_gradient(y, one):
    return jax.grad(jax.checkpoint(lambda z: one * z**2 / 2))(y)


@spelling
def mapped_parts(y, one):
    return jnp.sum(lax.map(lambda share: share * y, jnp.array([0.25, 0.75])))


@spelling
def own_forward_rule(y, one):
    scaled = jax.custom_jvp(lambda z: one * z)
    scaled.defjvp(lambda z, dz: (scaled(*z), one * dz[0]))
    return scaled(y)


@spelling
def own_reverse_rule(y, one):
    same = jax.custom_vjp(lambda z: lax.stop_gradient(z))
    same.defvjp(lambda z: (same(z), None), lambda _, slope: (slope,))
    return same(y)


# jax.scipy


@spelling
def matrix_exponential(y, one):
    return linalg.expm(jnp.array([[0.0, y], [0, 0]]))[0, 1]


@spelling
def probit(y, one):
    return 4 * special.ndtri(stats.norm.cdf(y / 4))


@spelling
def cholesky_solve(y, one):
    matrix = jnp.array([[2 + y**2, 1], [1, 3 * one]])
    return linalg.cho_solve(linalg.cho_factor(matrix), matrix @ jnp.stack([y, one]))[0]


@spelling
def three_way_table(y, one):
    values = NODES[:, None, None] + EVEN[:, None] - NODES
    return RegularGridInterpolator((NODES, EVEN, NODES), values)((y / 2, y, y / 2))


# jax.nn


@spelling
def two_softplus(y, one):
    return jax.nn.softplus(y) - jax.nn.softplus(-y)


@spelling
def log_odds(y, one):
    shares = jax.nn.log_softmax(jnp.stack([y + one, one]))
    return shares[0] - shares[1]


# Equinox, and its kin


@spelling
def network(y, one):
    key = jax.random.key(0)
    net = eqx.nn.MLP(1, 1, 2, 1, jax.nn.silu, use_bias=False, use_final_bias=False, key=key)
    weights = (jnp.array([[1.0], [-1.0]]), jnp.array([[1.0, -1.0]]))
    net = eqx.tree_at(lambda net: tuple(layer.weight for layer in net.layers), net, weights)
    return eqx.filter_jit(net)(y[None])[0]


@spelling
def fixed_point(y, one):
    solver = optx.FixedPointIteration(1e-13, 1e-13)
    return optx.fixed_point(lambda z, y: (z + 9 * y) / 10, solver, 0 * y, y, throw=False).value


@spelling
def inner_root(y, one):
    newton = optx.Newton(1e-12, 1e-12)
    return optx.root_find(lambda z, _: z + z**3 - y - y**3, newton, y, throw=False).value


@spelling
def linear_system(y, one):
    operator = lx.MatrixLinearOperator(jnp.array([[2, y], [0, one]]))
    return lx.linear_solve(operator, jnp.array([y, -1]), throw=False).value[0]


@spelling
def inner_integration(y, one):
    term, options = diffrax.ODETerm(lambda t, z, y: y), {"adjoint": diffrax.ForwardMode()}
    solution = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, 0 * y, y, **options)
    return solution.ys[0]


# interpax


@spelling
def monotone_cubic(y, one):
    return interpax.interp2d(y, y / 2, NODES, EVEN, np.add.outer(NODES, EVEN), "monotonic") / 1.5
