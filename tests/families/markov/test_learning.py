import jax
import numpy as np
import pytest
from support import SIGMAS, random_chain

import jaxrare
from jaxrare import Chain, Proposal, Reach, mm1b
from jaxrare.engine import RecordedPaths, chain_sampler, simulate
from jaxrare.learning import ce_init, ce_proposal, ce_step


def test_without_the_safeguard_a_step_is_update_15():
    chain, key = mm1b(6, 0.2), jax.random.key(3)
    with jax.enable_x64():
        state, info = ce_step(ce_init(chain), key, paths=2000, safeguard=False)
    recording = simulate(
        chain_sampler(chain, proposal="uniform", paths=2000), RecordedPaths(2000, 300), key=key, paths=2000
    ).summary
    counts = np.zeros((7, 7))
    for steps, states in zip(recording.steps, recording.states, strict=True):
        path = np.append(1, states[:steps])
        if path[-1] == 6:
            np.add.at(counts, (path[:-1], path[1:]), np.prod(np.where(np.diff(path) > 0, 0.2, 0.8) / 0.5))
    expected = counts[1:6] / counts[1:6].sum(axis=1, keepdims=True)
    np.testing.assert_allclose(ce_proposal(chain, state).matrix.toarray()[1:6], expected, rtol=1e-12)
    assert int(info.steps) == recording.steps.sum()


def over_eps_and_replications(states, keys):
    def learn(state, key):
        return jax.lax.scan(lambda state, key: ce_step(state, key, paths=3000), state, jax.random.split(key, 2))[0]

    return jax.vmap(jax.vmap(learn, (None, 0)))(states, keys).probabilities


def stacked_queues(values):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(ce_init(mm1b(6, eps)) for eps in values))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_step_maps_over_eps_and_replications():
    keys = jax.random.split(jax.random.key(0), (2, 3))
    with jax.enable_x64():
        learned = np.asarray(jax.jit(over_eps_and_replications)(stacked_queues([0.1, 0.3]), keys))
        state = ce_init(mm1b(6, 0.3))
        for key in jax.random.split(keys[1, 2], 2):
            state, _ = ce_step(state, key, paths=3000)
    np.testing.assert_allclose(learned[1, 2], state.probabilities, rtol=1e-10)
    assert not np.allclose(learned[1, 1], learned[1, 2])


@pytest.mark.usefixtures("as_on_a_gpu")
def test_the_mapped_step_lowers_for_cuda():
    keys = jax.random.split(jax.random.key(0), (2, 3))
    with jax.enable_x64():
        traced = jax.jit(over_eps_and_replications).trace(stacked_queues([0.1, 0.3]), keys)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.scatter" in text and "xla_cpu_small_call" not in text


def test_the_step_refuses_float32():
    with pytest.raises(RuntimeError, match="enable_x64"):
        ce_step(ce_init(mm1b()), 0, paths=10)


@pytest.mark.slow
def test_learning_approaches_formula_9():
    b, eps = 8, 0.2
    learned = jaxrare.learn(mm1b(b, eps), key=0, options={"iterations": 3, "paths": 100_000})
    ratio, state = (1 - eps) / eps, np.arange(1, b)
    up = eps * (ratio ** (state + 1) - 1) / (ratio**state - 1)
    assert np.abs(learned.proposal.matrix.diagonal(1)[1:] - up).max() < SIGMAS * 0.5 / np.sqrt(100_000)
    assert [iteration.paths for iteration in learned.history] == [100_000] * 3
    errors = [jaxrare.exact(mm1b(b, eps), proposal=step.proposal).rel_error_per_path for step in learned.history]
    assert errors[0] > errors[-1]


@pytest.mark.parametrize("safeguard", ["on", "off"])
def test_only_the_safeguard_keeps_support_on_small_samples(safeguard):
    options = {"paths": 300, "iterations": 4, "safeguard": safeguard}
    histories = [jaxrare.learn(mm1b(20, 0.001), key=key, options=options).history for key in range(10)]
    lost = [jaxrare.exact(mm1b(20, 0.001), proposal=h[-1].proposal, moments=[]).support_lost for h in histories]
    assert lost == [history[-1].support_lost for history in histories] == [safeguard == "off"] * 10


@pytest.mark.slow
def test_a_start_distribution_is_learned_too():
    queue = mm1b(8, 0.05)
    chain = Chain(queue.matrix, {1: 1 - 1e-6, 7: 1e-6}, question=Reach(8))
    learned = jaxrare.learn(chain, key=0).proposal
    assert learned.start[7] > 0.9
    assert jaxrare.exact(chain, proposal=learned).rel_error_per_path < 0.05


@pytest.mark.slow
@pytest.mark.exhaustive
def test_estimate_learns_what_learn_does_on_any_devices():
    chain, options = random_chain(1, 15, decades=3), {"paths": 4000, "iterations": 3}
    learned = jaxrare.learn(chain, key=4, options=options, devices=jax.devices()[:1], chunk_size=500)
    result = jaxrare.estimate(chain, key=4, method="ce", options=options, paths=100)
    np.testing.assert_allclose(learned.proposal.matrix.toarray(), result.proposal.matrix.toarray(), rtol=1e-9)


def test_a_proposal_is_saved_and_loaded_under_its_own_name(tmp_path):
    proposal = Proposal(random_chain(0, 6).matrix, start=[0.5, 0.5, 0, 0, 0, 0])
    proposal.save(tmp_path / "learned.proposal")
    loaded = Proposal.load(tmp_path / "learned.proposal")
    np.testing.assert_allclose(loaded.matrix.toarray(), proposal.matrix.toarray(), rtol=1e-15)
    assert np.array_equal(loaded.start, proposal.start)
    assert [path.name for path in tmp_path.iterdir()] == ["learned.proposal"]


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    Proposal(np.eye(3)).save(tmp_path / "p")
    old = (tmp_path / "p").read_bytes()
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(jaxrare.InputError, match="No space"):
        Proposal(np.eye(2)).save(tmp_path / "p")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [old]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"format": "other"}, "not a saved"),
        ({"indices": np.array([0, 7])}, "damaged"),
        ({"data": np.array([np.nan, 1])}, "NaN"),
        ({"data": np.array([{}, {}])}, "damaged"),
    ],
)
def test_damaged_proposals(tmp_path, change, message):
    Proposal(np.eye(2)).save(tmp_path / "p.npz")
    np.savez(tmp_path / "q.npz", **(dict(np.load(tmp_path / "p.npz")) | change))
    with pytest.raises(jaxrare.InputError, match=message):
        Proposal.load(tmp_path / "q.npz")


def test_every_truncation_of_a_proposal_is_refused(tmp_path):
    Proposal(np.eye(2)).save(tmp_path / "p")
    whole = (tmp_path / "p").read_bytes()
    for size in range(0, len(whole), 37):
        (tmp_path / "p").write_bytes(whole[:size])
        with pytest.raises(jaxrare.InputError, match="damaged"):
            Proposal.load(tmp_path / "p")
