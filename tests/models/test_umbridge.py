import threading
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc._toml import to_toml
from hpcmlmc.study.solving import solve
from tests.harness import NORMAL, below, cli_json, numbers, run, study_of
from tests.servers import listener, umbridge_server

METHOD = {"type": "mlmc", "abs_tol": 0.15, "warmup": 8}


@pytest.fixture(scope="module")
def url():
    with umbridge_server() as address:
        yield address


def study(url, quantity=None, failures=None, **keys):
    model = {"type": "umbridge", "url": url, "inputs": {"y": NORMAL, "x": NORMAL}, "output": [0, 1], "max_level": 4}
    model |= {"seconds_per_solve": 1e-7} | keys
    return Study(seed=1, model=model, quantity=quantity or {"type": "mean"}, method=METHOD, failures=failures or {})


def test_the_real_server_gives_the_bits_of_the_same_function_in_python_even_beside_a_dead_one(url):
    expected = numbers(run(study_of(lambda level, x, y: x + 4.0**-level * (1 + y / 2), None, METHOD, max_level=4)))
    assert numbers(run(study(url))) == expected
    with umbridge_server() as second, listener(listening=False) as (_, dead):
        assert numbers(hpcmlmc.run(study([dead, url, second + "/"]))) == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"name": "foward"}, "has no model 'foward'. Did you mean forward?"),
        ({"vectors": [["x"], ["y"]]}, r"input vectors of sizes \[1, 1\]"),
        ({"output": [0, 2]}, r"has no output \[0, 2\]"),
    ],
)
def test_a_mismatch_with_the_server_ends_the_run_under_any_policy(keys, message, url):
    with pytest.raises(RuntimeError, match=message):
        run(study(url, below(0.0), {"policy": "count"}, **keys))


def test_an_exception_in_the_servers_model_is_a_failed_sample(url):
    with pytest.raises(RuntimeError, match="HTTP 500"):
        run(study(url, config={"breaks_above": 1}))
    assert run(study(url, failures={"policy": "skip", "max_share": 0.9}, config={"breaks_above": 1})).failed_samples > 0


def test_retries_are_bounded_and_a_dead_server_is_no_failure_of_the_structure():
    with listener(listening=False) as (_, dead), pytest.raises(RuntimeError, match="in 3 tries .*Connection refused"):
        run(study(dead, below(0.0), {"policy": "count"}, retries=2))


def test_a_slow_solve_times_out(monkeypatch):
    monkeypatch.setattr("hpcmlmc.models.umbridge._MIN_BUSY_WAIT", 0.2)
    with umbridge_server() as url:
        solve(study(url))
        with pytest.raises(RuntimeError, match="in 1 tries .*no answer within 1 s"):
            solve(study(url, config={"pause": 600}, timeout=1.0, retries=0))


def test_a_server_that_trickles_times_out():
    def trickle(bound):
        with bound.accept()[0] as link, suppress(OSError):
            link.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 2000\r\n\r\n")
            for _ in range(2000):
                link.sendall(b" ")
                time.sleep(0.05)

    with listener() as (bound, url):
        (thread := threading.Thread(target=trickle, args=(bound,))).start()
        with pytest.raises(RuntimeError, match="no answer within 0.3 s"):
            solve(study(url, timeout=0.3, retries=0))
        thread.join()


@pytest.mark.parametrize("address", ["localhost:4242", "ftp://localhost", "http://localhost:port", []])
def test_a_bad_address_is_bad_input(address):
    with pytest.raises(ValueError, match="model.url"):
        study(address)


def test_form_takes_the_servers_gradient(url):
    """On level 0 the output is x + y/2 + 1."""
    tables = study(url, below(-3.0)).to_dict()
    tables["method"] = {"type": "form", "level": 0, "design_points": 1, "sorm": False, "verify": False}
    by_differences = run(tables)
    own = run(tables | {"model": tables["model"] | {"gradient": True}})
    assert own.beta == pytest.approx(by_differences.beta) == pytest.approx(4 / 1.25**0.5)
    assert own.sensitivities == pytest.approx({"x": -(0.8**0.5), "y": -(0.2**0.5)})


def plain(x, y):
    """The server's output on level 0."""
    return x + 1 + y / 2


SAMPLING = {"type": "mc", "level": 0, "abs_tol": 0.05}
ABOVE = 1.6  # a few of the samples that SAMPLING takes have a larger x


def sampled(url, failures, **keys):
    tables = study(url, below(0.0), failures, max_level=0, **keys).to_dict()
    return tables | {"method": SAMPLING}


def twin(odd, failures):
    """The same study of a Python function, whose output is `odd` above ABOVE, or the usual one if that is None."""

    def function(level, x, y):
        return plain(x, y) if odd is None else np.where(x > ABOVE, odd, plain(x, y))

    return run(study_of(function, below(0.0), SAMPLING, failures=failures, seconds_per_solve=1e-7))


def slow(folder, seconds):
    return {"slow_above": ABOVE, "seconds": seconds, "log": str(folder / "slow.log")}


def assert_each_was_sent(times, folder):
    sent = Counter((folder / "slow.log").read_text().split())
    assert set(sent.values()) == {times}


@pytest.mark.parametrize("odd", ["nan", "inf", "-inf"])
def test_only_the_reference_servers_nan_is_a_failed_sample(odd, url):
    result = run(sampled(url, {"policy": "count"}, config={"odd_above": ABOVE, "odd": odd}))
    expected = twin(float(odd), {"policy": "count"})
    assert numbers(result) == numbers(expected)
    assert result.failed_samples == expected.failed_samples
    assert (result.failed_samples > 0) == (odd == "nan")


@pytest.mark.validate
@pytest.mark.parametrize("ranks", [None, 3])
def test_slow_solves_cost_no_other_sample_its_answer_by_the_command(ranks, url, tmp_path):
    """Two workers share a server of one thread, so each waits in the queue behind the other's slow solves."""
    tables = sampled(url, {"policy": "count"}, config=slow(tmp_path, 0.5), timeout=0.1)
    (tmp_path / "study.toml").write_text(to_toml(tables))
    result = cli_json("run", "study.toml", *(() if ranks else ("--workers", 2)), cwd=tmp_path, ranks=ranks)
    assert numbers(result) == numbers(twin(None, {}))
    assert result["failed_samples"] == 0
    assert_each_was_sent(1, tmp_path)


@pytest.mark.parametrize(("failures", "keys"), [({}, {"timeout": 0.2}), ({"time_limit": 0.4}, {})])
def test_a_solve_that_others_overtake_has_failed_and_is_sent_once(failures, keys, tmp_path):
    with umbridge_server(threads=32) as url:
        solve(study(url))  # waits for it to start
        result = run(sampled(url, {"policy": "count", "retries": 2} | failures, config=slow(tmp_path, 600), **keys))
    expected = twin(np.nan, {"policy": "count"})
    assert numbers(result) == numbers(expected)
    assert result.failed_samples == expected.failed_samples > 0
    assert_each_was_sent(1, tmp_path)


def test_a_solve_that_blocks_its_servers_ends_the_run_under_any_policy(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcmlmc.models.umbridge._MIN_BUSY_WAIT", 0.2)
    with umbridge_server() as url, umbridge_server() as second:
        for address in url, second:
            solve(study(address))
        tables = sampled([url, second], {"policy": "count"}, config=slow(tmp_path, 600), timeout=0.2)
        with pytest.raises(RuntimeError, match="in 2 tries .*holds the server up"):
            run(tables)
    assert_each_was_sent(2, tmp_path)


def test_one_call_gives_several_named_outputs_and_a_run_file_may_gain_one(url, tmp_path):
    keys, path = {"output": [0, 0], "outputs": {"tip": [0, 1], "all": [0]}}, tmp_path / "run.h5"
    expected = numbers(run(study(url)))
    assert numbers(run(study(url, {"type": "mean", "output": "tip"}, **keys), path)) == expected
    keys["outputs"]["zero"] = [0, 0]
    with listener(listening=False) as (_, dead):  # so that only kept solves can answer
        result = run(study(dead, {"type": "mean", "output": "all[1]"}, **keys), path)
    assert numbers(result) == expected
    assert result.solves()["all[1]"].tolist() == result.solves()["tip"].tolist()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"output": [0, 1]}, "outputs cannot be given together with output"),
        ({"gradient": True}, "gradient is that of one output"),
        ({"outputs": {"top": [0, 1]}}, "quantity.output cannot be 'tip'. Did you mean top?"),
    ],
)
def test_outputs_that_cannot_be_had_are_refused(keys, message):
    keys = {"output": [0, 0], "outputs": {"tip": [0, 1]}} | keys
    with pytest.raises(ValueError, match=message):
        study("http://localhost:1", {"type": "mean", "output": "tip"}, **keys)
