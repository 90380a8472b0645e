"""The published recursions, transcribed as they stand. X has shape (steps, outputs, columns)."""

import numpy as np


def condition(H):
    smallest, *_, largest = np.linalg.eigvalsh(H)
    return largest / smallest if smallest > 1e-15 * largest else np.inf


def greedy(X, y, alpha, P, theta):
    """Algorithm 1. Returns the last estimate, and which steps joined the excitation set."""
    size, accepted = len(theta), []
    H_e, Phi_e, v_e = np.zeros((size, size)), np.empty((0, size)), np.zeros(size)
    for phi, psi in zip(X, y, strict=True):
        accepted.append(condition(H_e + phi.T @ phi) <= condition(H_e))
        if accepted[-1]:
            Phi_e, H_e, v_e = np.vstack([Phi_e, phi]), H_e + phi.T @ phi, v_e + phi.T @ psi
            Phi, H, v = np.sqrt(1 - alpha) * Phi_e, (1 - alpha) * H_e, (1 - alpha) * v_e
        else:
            Phi = np.vstack([np.sqrt(1 - alpha) * Phi_e, phi])
            H, v = (1 - alpha) * H_e + phi.T @ phi, (1 - alpha) * v_e + phi.T @ psi
        inner = np.linalg.inv(alpha * np.eye(len(Phi)) + Phi @ P @ Phi.T)
        P = P @ (np.eye(size) - Phi.T @ inner @ Phi @ P) / alpha
        theta = theta + P @ (v - H @ theta)
    return theta, np.array(accepted)


def directional(X, y, mu, A, theta):
    for x, target in zip(X.reshape(-1, len(theta)), y.ravel(), strict=True):
        A = A - (1 - mu) * np.outer(A @ x, A @ x) / (x @ A @ x) + np.outer(x, x)
        theta = theta + np.linalg.solve(A, x) * (target - x @ theta)
    return theta


def lms(X, y, step_size, theta):
    for phi, psi in zip(X, y, strict=True):
        theta = theta + step_size * phi.T @ (psi - phi @ theta)
    return theta
